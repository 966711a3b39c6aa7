"""Keywords that choose a model reach the functions from a flag and from a column."""

import pytest
from astropy.table import Table
from cli_support import write_target
from files_support import made_up

from vip_rexpaco._cli import main
from vip_rexpaco._cli.settings import FUNCTIONS
from vip_rexpaco.batch import run_batch

WATCHED = "radial_gradient", "preset", "self_calibrate"
FILES = "cube.fits --angles angles.txt -q --no-png"


@pytest.fixture
def calls(monkeypatch, tmp_path):
    """Those keywords, of each call of the three functions, which are replaced."""
    seen = []

    def stand_in(name):
        def function(*_, full_output, **keywords):
            seen.append({k: v for k, v in keywords.items() if k in WATCHED})
            return made_up(name) if full_output else made_up(name).frame

        return function

    monkeypatch.setattr("vip_rexpaco._cli.reduce._function", lambda each: stand_in(FUNCTIONS[each]))
    write_target(tmp_path)
    monkeypatch.chdir(tmp_path)
    return seen


@pytest.mark.parametrize("command", FUNCTIONS)
def test_from_the_command_line(calls, command):
    for option in ("", "--radial-gradient yes", "--radial-gradient no", "--self-calibrate no"):
        assert main(f"{command} {FILES} --overwrite {option}".split()) == 0
    assert calls == [{}, {}, {"radial_gradient": False}, {"self_calibrate": False}]


def test_from_a_batch_table(calls):
    rows = [("a", "detect", "False", ""), ("b", "unmix", "", "paper"), ("c", "disk", "yes", "")]
    rows += [("d", "detect", "", "paper"), ("e", "disk", "maybe", "")]
    table = Table(rows=rows, names=("name", "command", "Radial gradient", "preset"))
    table["cube"], table["angles"] = "cube.fits", "angles.txt"
    report = run_batch(table, "results", png=False, verbose=False)
    assert sorted(calls, key=str) == [{"preset": "paper"}, {"radial_gradient": False}, {}]
    assert "preset is for disk and unmix" in report["message"][3]
    assert "radial_gradient is 'maybe'; expected yes or no" in report["message"][4]
