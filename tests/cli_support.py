"""Commands whose long work is replaced, and a real process that is signalled at a chosen moment."""

import multiprocessing
import os
from functools import partial
from types import SimpleNamespace
from unittest.mock import create_autospec

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from files_support import build, made_up
from matplotlib.figure import Figure

from vip_rexpaco._cli import main, reduce, trials
from vip_rexpaco._cli.job import Job
from vip_rexpaco._cli.settings import FUNCTIONS
from vip_rexpaco.regions import RecoveryResult
from vip_rexpaco.results import FitDetails, FitResult


def write_target(folder, level=1.0):
    """Files whose cube has one value, which `stand_in` hands on to its result."""
    folder.mkdir(exist_ok=True)
    fits.writeto(folder / "cube.fits", np.full((4, 9, 9), level, np.float32), overwrite=True)
    np.savetxt(folder / "angles.txt", [0, 10, 20, 30])


def stand_in(command, at_work=lambda: None):
    """A method of one round. Its frame is the cube's value, plus 100 if it was resumed."""

    def method(cube, callback=None, initial=None, **_):
        at_work()
        result = made_up(FUNCTIONS[command], interrupted=bool(callback and callback(None)))
        level = cube.mean() + 100 * (initial is not None)
        return result._replace(frame=np.full_like(result.frame, level))

    return method


def answering(patch, function, result):
    """Make commands get ``result`` from a mock that takes only what ``function`` does."""
    mock = create_autospec(function, return_value=result)
    patch.setattr(f"{function.__module__}.{function.__name__}", mock)
    return mock


def made_up_fit(misfit=1.0):
    disk = made_up("rexpaco")
    details = build(FitDetails, setup=disk.details.setup, misfit=misfit, fits=misfit < 2.5)
    parameters = Table({"name": ["radius"], "value": [12.3456], "error": [0.123], "unit": ["pix"]})
    return build(FitResult, parameters=parameters, reblurred=disk.reblurred, details=details)


def replace_the_work(patch, at_work=lambda: None):
    """Make every command quick. ``at_work`` is called in the midst of its computation."""

    def returning(value):
        return lambda *_, **__: (at_work(), value)[1]

    def figure(*_, **__):
        return Figure(figsize=(0.2, 0.2))

    test = RecoveryResult(
        Table({"shape": ["ring"], "kept": [0.5]}),
        np.array([8.0]),
        np.array([[0.5]]),
        Table({"shape": ["ring"], "separation": [8.0], "brightness": [1], "upper_bound": [False]}),
        None,
        None,
    )
    image = np.zeros((33, 33))
    patch.setattr(reduce, "_function", partial(stand_in, at_work=at_work))
    patch.setattr(reduce, "_summary", figure)
    likelihood = SimpleNamespace(reconstruct=returning(made_up("rexpaco")))
    patch.setattr(reduce, "summed_likelihood", lambda *_: likelihood)
    patch.setattr("vip_rexpaco._api.fit.fit_disk", returning(made_up_fit()))
    patch.setattr(Job, "check", returning(None))
    patch.setattr(trials, "recovery", returning(test))
    patch.setattr(trials, "plot_recovery", figure)
    patch.setattr(trials, "run_benchmark", returning(Table({"method": ["pca"]})))
    patch.setattr(trials, "plot_benchmark", figure)
    patch.setattr(trials, "run_speed", returning(None))
    patch.setattr(trials, "_DEMO_SHAPE", (2, 4, 33))
    patch.setattr(trials, "inject_disk", lambda cube, *_: cube)
    patch.setattr(trials, "rexpaco", returning(made_up("rexpaco")._replace(reblurred=image[None])))
    patch.setattr(trials, "median_frame", lambda *_: image)
    patch.setattr(trials, "pca_frame", lambda *_: image)
    patch.setattr(trials, "plot_images", figure)


def signalled(line, moment, *signals):
    """The exit code of a command in a new process, which gets ``signals`` at every ``moment``.

    A moment is "work", or "saving", when a part file is open. The process waits there.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pytest", trials.__name__, "vip_rexpaco._api.fit"])
    ours, theirs = context.Pipe()
    process = context.Process(target=_drive, args=(line, moment, len(signals), theirs))
    process.start()
    theirs.close()
    sent = 0
    try:
        while ours.poll(60):
            ours.recv()
            os.kill(process.pid, signals[sent % len(signals)])
            sent += 1
            ours.send("sent")
    except (EOFError, ConnectionError):  # The process has ended.
        process.join(60)
    finally:
        process.kill()
    assert sent >= len(signals)
    return process.exitcode


def _drive(line, moment, count, pipe):
    def wait_for_signals():
        for _ in range(count):
            pipe.send("ready")
            pipe.recv()

    patch = pytest.MonkeyPatch()
    if moment == "work":
        replace_the_work(patch, wait_for_signals)
    else:
        replace_the_work(patch)
        patch.setattr(os, "fsync", lambda descriptor: wait_for_signals())
    raise SystemExit(main(line.split()))
