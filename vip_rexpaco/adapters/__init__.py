"""Our functions and results in the forms that VIP's tools, and applefy, ask for."""

from ._algorithms import Algorithm, ApplefyReduction, negfc_frame
from ._residuals import residual_cube

__all__ = ["Algorithm", "ApplefyReduction", "negfc_frame", "residual_cube"]
