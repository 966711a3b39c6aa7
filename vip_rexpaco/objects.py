"""`rexpaco`, `paco` and `unmix` as objects of VIP's object interface.

Each takes a ``vip_hci.objects.Dataset``, fills ``frame_final`` when run, and registers in a
``PPResult``, like VIP's ``PPPCA``::

    disk = RexpacoBuilder(dataset=dataset, results=results).build()
    disk.run()

``Dataset.wavelengths`` may hold wavelengths or scale factors: the speckles tell which. Where they
cannot, values whose least is 1 are read as factors. ``Dataset.cuberef`` is used as ``cube_ref``.

As in VIP, the PSF is ``Dataset.psfn``; a flux of 1 is then one count in a FWHM-wide aperture. With
``use_psfn=False``, or no ``psfn``, it is ``Dataset.psf``, and fluxes are relative to that.
"""

import json
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np
from astropy.table import Table
from dataclass_builder import dataclass_builder

from ._api.paco import paco
from ._api.rexpaco import rexpaco
from ._api.unmix import unmix
from ._inputs.channels import grows_with
from ._inputs.observation import ArrayFrames
from ._inputs.options import FIVE_SIGMA
from ._inputs.register import star_positions

with warnings.catch_warnings():  # importing VIP would silence the whole process
    from vip_hci.config.utils_conf import algo_calculates_decorator as calculates
    from vip_hci.objects import Dataset, PostProc

__all__ = ["PPPaco", "PPRexpaco", "PPUnmix", "PacoBuilder", "RexpacoBuilder", "UnmixBuilder"]

_NOT_KEYWORDS = {"dataset", "results", "frame_final", "signf", "use_psfn"}
_FUNCTIONS: dict[str, Callable[..., Any]] = {"rexpaco": rexpaco, "paco": paco, "unmix": unmix}


def _output() -> Any:
    return field(default=None, init=False, repr=False)


@dataclass
class _Algorithm(PostProc):
    """What the three objects share. Their options are the keywords of their functions."""

    # A tuple, since VIP tests ``name in _algo_name`` and "paco" is in the string "rexpaco".
    _algo_name: ClassVar[tuple[str]]

    use_psfn: bool = True
    transmission: Any = None
    mask: Any = None
    cxy: Any = None
    nproc: int | None = None
    patch_size: int | None = None
    imlib: Any = None
    interpolation: Any = None
    radial_gradient: bool = field(default=True, kw_only=True)
    self_calibrate: bool = field(default=True, kw_only=True)
    output: Any = _output()
    snr_map: np.ndarray | None = _output()
    detection_map: np.ndarray | None = _output()
    vip_snr_map: np.ndarray | None = _output()

    @calculates("frame_final", "output")
    def run(self, dataset: Dataset | None = None, **options: Any) -> None:
        """Process the dataset, and fill ``frame_final`` and ``output``.

        Parameters
        ----------
        dataset : vip_hci.objects.Dataset, optional
            Replaces the object's dataset.
        **options
            Replace the object's options, such as ``nproc`` or ``verbose``.
        """
        self._update(dataset, options)
        function = _FUNCTIONS[self._algo_name[0]]
        self.output = function(**self._data(), **self._keywords(), full_output=True)
        self.frame_final = self.output.frame
        self.fwhm = float(np.mean(self.output.details.setup.fwhm))
        self.snr_map = self.detection_map = self.vip_snr_map = None
        self._unpack()
        if self.results is not None:
            self.results.register_session(self.frame_final, self._algo_name[0], self._parameters())
            self._register_snr_map()

    def make_snrmap(self, *args: Any, **kwargs: Any) -> None:
        """Compute VIP's S/N map of ``frame_final``, with the arguments of VIP's method.

        The map goes to ``vip_snr_map``. It also goes to ``snr_map`` and ``detection_map``, as in
        VIP, except in `PPPaco`, where those keep the calibrated S/N.
        """
        if self.output is None:
            raise ValueError("there is no frame_final yet: call run() first")
        if self.dataset.fwhm is None:
            raise ValueError("dataset.fwhm must be set for VIP's S/N map, got None")
        results = self.results
        self.results: Any = None
        try:
            super().make_snrmap(*args, **kwargs)
        finally:
            self.results = results
        self.vip_snr_map = self.snr_map
        self._unpack()  # puts back a calibrated map
        self._register_snr_map()

    def get_params_from_results(self, session_id: int) -> None:
        """Take the options of a registered session, except images and other large inputs."""
        super().get_params_from_results(session_id)
        for name, value in self.results.sessions[session_id].parameters.items():
            if isinstance(value, str) and value.startswith("["):
                setattr(self, name, json.loads(value))

    def _unpack(self) -> None:
        """Copy the main parts of ``output`` to attributes."""

    def _update(self, dataset: Dataset | None, options: dict[str, Any]) -> None:
        valid = [*self._keywords(), "use_psfn"]
        for name in options:
            if name not in valid:
                raise ValueError(f"unknown option {name!r}; expected one of {', '.join(valid)}")
        dataset = self.dataset if dataset is None else dataset
        if not isinstance(dataset, Dataset):
            raise ValueError(f"dataset must be a VIP Dataset, got {type(dataset).__name__}")
        for name, value in {**options, "dataset": dataset}.items():
            setattr(self, name, value)

    def _keywords(self) -> dict[str, Any]:
        names = [each.name for each in fields(self) if each.init]
        return {name: getattr(self, name) for name in names if name not in _NOT_KEYWORDS}

    def _data(self) -> dict[str, Any]:
        dataset = self.dataset
        normalised = self.use_psfn and dataset.psfn is not None
        data = {
            "cube": dataset.cube,
            "angle_list": dataset.angles,
            "psf": dataset.psfn if normalised else dataset.psf,
            "fwhm": dataset.fwhm,
            "cube_ref": dataset.cuberef,
        }
        if dataset.cube.ndim == 4 and dataset.wavelengths is not None:
            keyword = _spectral_keyword(dataset.cube, dataset.wavelengths, self.cxy)
            data[keyword] = dataset.wavelengths
            if self.verbose:
                print(f"Reading Dataset.wavelengths as {keyword}")
        return data

    def _parameters(self) -> dict[str, Any]:
        """The options that fit in a FITS header, which is where ``PPResult`` saves them."""
        parameters: dict[str, Any] = {"use_psfn": self.use_psfn}
        for name, value in self._keywords().items():
            if value is None or np.isscalar(value):
                parameters[name] = value
            elif name in ("cxy", "regularization", "sources", "spectrum"):
                if isinstance(value, dict) or hasattr(value, "columns"):
                    value = np.transpose([value["x"], value["y"]])
                parameters[name] = json.dumps(np.asarray(value).tolist())
        return parameters

    def _register_snr_map(self) -> None:
        # VIP would give the map to the first session within 1e-3 of this frame: in contrast
        # units, to any.
        for session in self.results.sessions if self.results is not None else ():
            if session.frame is self.frame_final:
                session.snr_map = self.snr_map


def _spectral_keyword(cube: np.ndarray, given: Any, cxy: Any) -> str:
    """Whether ``Dataset.wavelengths`` holds "wavelengths" or a "scale_list"."""
    values = np.asarray(given, float)
    usable = values.shape == cube.shape[:1] and np.all(np.isfinite(values) & (values > 0))
    if not usable or getattr(getattr(given, "unit", None), "physical_type", None) == "length":
        return "wavelengths"
    x, y = star_positions(cxy, cube.shape)[0, 0]
    grows = grows_with(ArrayFrames(np.asarray(cube)), values, (x, y))
    if grows is None:
        grows = not np.isclose(values.min(), 1, atol=1e-3)
    return "wavelengths" if grows else "scale_list"


@dataclass
class PPRexpaco(_Algorithm):
    """Disk reconstruction of a ``Dataset``. The options are those of `vip_rexpaco.rexpaco`.

    Attributes
    ----------
    frame_final : ndarray, (y, x)
    deconvolved, reblurred : ndarray, (channels, y, x) or (y, x)
    output : RexpacoResult
        The whole result, for `vip_rexpaco.save` and `vip_rexpaco.plots`.
    """

    _algo_name = ("rexpaco",)

    regularization: Any = "auto"
    strategy: str = "hierarchical"
    covariance: str = "full"
    mode: str = "asdi"
    preset: str | None = None
    forward: str = "approximate"
    solver: str = "vmlmb"
    errors: bool = False
    max_iter: int | None = None
    initial: Any = None
    callback: Callable | None = None
    executor: Executor | None = None
    deconvolved: np.ndarray | None = _output()
    reblurred: np.ndarray | None = _output()

    def _unpack(self) -> None:
        self.deconvolved, self.reblurred = self.output.deconvolved, self.output.reblurred


@dataclass
class PPPaco(_Algorithm):
    """Point-source detection in a ``Dataset``. The options are those of `vip_rexpaco.paco`.

    Attributes
    ----------
    frame_final, flux_map : ndarray, (y, x)
    snr_map, detection_map : ndarray, (y, x)
        The calibrated S/N. ``make_snrmap`` leaves it, and puts VIP's map in ``vip_snr_map``.
    output : PacoResult
        The whole result, with the candidates and the contrast curve.
    """

    _algo_name = ("paco",)

    spectrum: Any = None
    sources: Any = None
    false_alarm: float = FIVE_SIGMA
    completeness: float = 0.5
    flux_map: np.ndarray | None = _output()

    def _unpack(self) -> None:
        self.snr_map = self.detection_map = self.output.snr
        self.flux_map = self.output.flux


@dataclass
class PPUnmix(_Algorithm):
    """Unmixing of a disk and point sources. The options are those of `vip_rexpaco.unmix`.

    Attributes
    ----------
    frame_final : ndarray, (y, x)
        Disk and sources together.
    disk : RexpacoResult
    source_table : astropy.table.Table
    output : UnmixResult
        The whole result.
    """

    _algo_name = ("unmix",)

    sources: Any = None
    regularization: Any = "auto"
    errors: bool = False
    max_iter: int | None = None
    initial: Any = None
    callback: Callable | None = None
    executor: Executor | None = None
    preset: str | None = None
    false_alarm: float = FIVE_SIGMA
    completeness: float = 0.5
    disk: Any = _output()
    source_table: Table | None = _output()

    def _unpack(self) -> None:
        self.disk, self.source_table = self.output.disk, self.output.sources


RexpacoBuilder = dataclass_builder(PPRexpaco, name="RexpacoBuilder")
PacoBuilder = dataclass_builder(PPPaco, name="PacoBuilder")
UnmixBuilder = dataclass_builder(PPUnmix, name="UnmixBuilder")
