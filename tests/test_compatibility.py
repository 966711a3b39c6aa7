"""What release 5eecbed offered must keep working. Add to these literals; never edit them."""

import dataclasses
import inspect
from functools import reduce
from importlib import import_module

import pytest

import vip_rexpaco
from vip_rexpaco._cli.parser import build_parser

LEADING = "cube, angle_list, scale_list=None, psf=None, fwhm=None, verbose=True"
INPUTS = (
    "wavelengths=None, transmission=None, mask=None, cxy=None, nproc=None, patch_size=None, "
    "cube_ref=None"
)
METHOD = f"{LEADING}, *, {INPUTS}, full_output=False, imlib=None, interpolation=None"
VARIANTS = (
    "strategy='hierarchical', covariance='full', mode='asdi', preset=None, "
    "forward='approximate', solver='vmlmb'"
)
RUNNING = "errors=False, max_iter=None, initial=None, callback=None, executor=None"
OBJECT = (
    "dataset=None, verbose=True, results=None, frame_final=None, signf=None, use_psfn=True, "
    "transmission=None, mask=None, cxy=None, nproc=None, patch_size=None, imlib=None, "
    "interpolation=None"
)
SIGNATURES = {
    "rexpaco": f"{METHOD}, regularization='auto', {VARIANTS}, {RUNNING}",
    "paco": f"{METHOD}, spectrum=None, sources=None",
    "unmix": f"{METHOD}, sources=None, regularization='auto', {RUNNING}",
    "DiskLikelihood": f"{LEADING}, *, {INPUTS}",
    "DiskLikelihood.__call__": "self, model",
    "load": "path",
    "save": "result, path, *, overwrite=False, pixel_scale=None, header=None",
    "batch:run_batch": (
        "table, folder, executor=None, *, command='disk', overwrite=False, png=True, "
        "verbose=True, stop=None"
    ),
    "benchmark:plot_benchmark": "table",
    "benchmark:run_benchmark": (
        "cube=None, angle_list=None, scale_list=None, psf=None, fwhm=None, verbose=True, *, "
        "shapes=('ellipse', 'circle', 'spiral'), contrasts=(1e-6, 5e-6, 1e-5), orientations=3, "
        "methods=('rexpaco', 'paco', 'pca', 'median'), ncomp=2, seed=0, executor=None, **options"
    ),
    "benchmark:summarise_benchmark": "table",
    "objects:PPPaco": f"{OBJECT}, spectrum=None, sources=None",
    "objects:PPRexpaco": f"{OBJECT}, regularization='auto', {VARIANTS}, {RUNNING}",
    "objects:PPUnmix": f"{OBJECT}, sources=None, regularization='auto', {RUNNING}",
    "objects:PPRexpaco.run": "self, dataset=None, **options",
    "plots:contrast_curve": "results",
    "plots:convergence": "results",
    "plots:correlations": "result, patch=0",
    "plots:detections": "result",
    "plots:errors": "result",
    "plots:frame_weights": "result",
    "plots:images": "frames, *, vmin=None, vmax=None, unit='cube units'",
    "plots:invariant_flux": "image, angle_list, scale_list=None, cxy=None",
    "plots:profiles": "frames, start, end",
    "plots:pseudo_colour": "result, reblurred=False",
    "plots:region_spectrum": "result, region",
    "plots:residual": "result",
    "plots:shrinkage": "result",
    "plots:source_spectra": "result",
    "plots:summary": "result, title=''",
    "plots:sure_curve": "result",
    "plots:unmixing": "result",
    "plots:whitened_residuals": "results",
    "regions:invariant_flux": "image, angle_list, scale_list=None, cxy=None",
    "regions:profile": "image, start, end",
    "regions:pseudo_colour": "result, reblurred=False",
    "regions:region_spectrum": "result, region",
    "simulate:disk_image": "shape, size, orientation=0.0",
    "simulate:inject_disk": "cube, angles, psf, image",
    "simulate:inject_source": "cube, angles, psf, xy, flux",
    "simulate:simulate": (
        "channels=6, frames=24, size=65, *, rotation=40.0, seed=0, band=(1.0, 1.3), fwhm=3.5, "
        "noise=1e-6, bad_fraction=0.05"
    ),
}
# Scripts unpack these, so even a new field at the end would break them.
TUPLES = {
    "results:RexpacoResult": "frame deconvolved reblurred details",
    "results:PacoResult": "frame snr flux details",
    "results:UnmixResult": "frame disk sources details",
    "results:Progress": "iterations change frame",
    "regions:InvariantFlux": "adi sdi asdi",
    "simulate:Sequence": "cube angles wavelengths scale_list psf",
}
RECORDS = {
    "results:Setup": "cxy angles scale_list wavelengths wavelength_unit fwhm options",
    "results:Diagnostics": (
        "residual frame_weights whitened_bins whitened_density spatial_shrinkage "
        "spectral_shrinkage patch_positions spatial_correlation spectral_correlation"
    ),
    "results:RexpacoDetails": (
        "setup diagnostics regularization converged interrupted history sure sigma significance "
        "error_samples"
    ),
    "results:PacoDetails": (
        "setup candidates sources spectra prior_snr prior_flux channel_snr contrast contrast_curve"
    ),
    "results:UnmixDetails": "setup converged interrupted history disk_history",
    "objects:PPRexpaco": "frame_final output snr_map detection_map deconvolved reblurred",
    "objects:PPPaco": "frame_final output snr_map detection_map flux_map",
    "objects:PPUnmix": "frame_final output snr_map detection_map disk source_table",
}
WARNINGS = ["ConvergenceWarning", "InputWarning", "MissingDataWarning", "RexpacoWarning"]
OTHER_NAMES = [
    "__version__",
    "objects:PacoBuilder",
    "objects:RexpacoBuilder",
    "objects:UnmixBuilder",
    "simulate:DISK_SHAPES",
    *(f"exceptions:{name}" for name in WARNINGS),
]

OUTPUT = "-o a.fits | --output a.fits | --overwrite | --traceback"
REPORT = f"{OUTPUT} | --no-png | -q | --quiet"
FILES = (
    "--angles a.txt | --wavelengths w.txt | --scale-list s.txt | --psf p.fits | "
    "--transmission t.txt | --mask m.fits | --cube-ref r.fits | --cxy 16 17.5 | "
    "--pixel-scale 0.01 | --crop 33 | --bin 2 | --channels 0:2 | --fwhm 4 | --patch-size 7 | "
    f"--nproc 2 | {REPORT}"
)
SOLVING = "--regularization auto | --max-iter 9 | --scheduler cluster"
ESTIMATOR = (
    "--strategy partial | --covariance spatial | --mode adi | --preset paper | --forward full | "
    "--solver adam"
)
SOURCES = "--sources s.txt | --source 20 21 --source 9 8"
FLAGS = {
    "demo": OUTPUT,
    "disk cube.fits": f"{FILES} | {SOLVING} | {ESTIMATOR} | --resume a.fits | --errors",
    "detect cube.fits": f"{FILES} | {SOURCES} | --spectrum s.txt",
    "unmix cube.fits": f"{FILES} | {SOURCES} | {SOLVING} | --resume a.fits | --errors",
    "benchmark": (
        f"cube.fits | {FILES} | {SOLVING} | {ESTIMATOR} | --shapes ellipse ring | "
        "--contrasts 1e-6 1e-5 | --orientations 2 | --methods pca median | --ncomp 3 cube.fits | "
        "--seed 1"
    ),
    "speed": (
        "--channels 2 | --frames 9 | --size 33 | --threads | --scaling | --no-memory | "
        "--nproc 2 | --seed 1 | --traceback"
    ),
    "batch targets.csv": f"{REPORT} | --command detect | --scheduler cluster",
}


def locate(name):
    """The module, and the dotted path in it, of "module:name" or of a name at the top."""
    module, _, path = name.rpartition(":")
    return import_module(f"vip_rexpaco.{module}".rstrip(".")), path.split(".")


def find(name):
    module, path = locate(name)
    return reduce(getattr, path, module)


@pytest.mark.parametrize("name", dict.fromkeys([*SIGNATURES, *TUPLES, *RECORDS, *OTHER_NAMES]))
def test_name_is_still_public(name):
    module, path = locate(name)
    assert path[0] in module.__all__ and find(name) is not None


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_released_call_means_the_same(name):
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    present = inspect.signature(find(name)).parameters
    for position, old in enumerate(released.values()):
        new = present[old.name]
        assert new.default == old.default, old.name
        if old.kind is old.KEYWORD_ONLY:
            assert new.kind in (new.KEYWORD_ONLY, new.POSITIONAL_OR_KEYWORD), old.name
        else:
            assert new.kind is old.kind, old.name
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert list(present).index(old.name) == position, old.name
    for new in present.values():
        optional = new.default is not new.empty or new.kind in (new.VAR_KEYWORD, new.VAR_POSITIONAL)
        assert new.name in released or optional, new.name


@pytest.mark.parametrize("name", TUPLES)
def test_tuples_unpack_as_before(name):
    assert list(find(name)._fields) == TUPLES[name].split()


@pytest.mark.parametrize("name", RECORDS)
def test_records_keep_their_fields(name):
    assert set(RECORDS[name].split()) <= {field.name for field in dataclasses.fields(find(name))}


def test_warnings_are_caught_by_the_same_filters():
    base = find("exceptions:RexpacoWarning")
    assert issubclass(base, UserWarning)
    assert all(issubclass(find(f"exceptions:{name}"), base) for name in WARNINGS)


def test_released_disk_shapes_come_first():
    assert find("simulate:DISK_SHAPES")[:4] == ("ellipse", "circle", "spiral", "ring")


@pytest.mark.parametrize("command", FLAGS)
def test_every_released_flag_is_read(command):
    parser = build_parser()
    bare = vars(parser.parse_args(command.split()))
    for flag in FLAGS[command].split("|"):
        assert vars(parser.parse_args(f"{command} {flag}".split())) != bare, flag


def test_version_flag(capsys):
    with pytest.raises(SystemExit) as stop:
        build_parser().parse_args(["--version"])
    assert stop.value.code == 0 and vip_rexpaco.__version__ in capsys.readouterr().out
