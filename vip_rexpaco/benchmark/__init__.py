"""The synthetic benchmark of Flasseur et al. (2024), on your own cube or a simulated one."""

from ._report import plot_benchmark, summarise_benchmark
from ._run import run_benchmark

__all__ = ["plot_benchmark", "run_benchmark", "summarise_benchmark"]
