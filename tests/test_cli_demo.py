import re

import pytest
from matplotlib.image import imread

import vip_rexpaco
from vip_rexpaco._cli import main, trials

RESULT_NAME, FIGURE_NAME = "rexpaco_demo.fits", "rexpaco_demo.png"


def test_demo_beats_vip_and_writes_its_files(tmp_path, capsys, monkeypatch):
    (tmp_path / FIGURE_NAME).write_text("from an earlier run")
    monkeypatch.setattr(trials, "_DEMO_SHAPE", (6, 20, 61))
    assert main(["demo", "-o", str(tmp_path), "--overwrite"]) == 0
    scores = dict(re.findall(r"^  (\w+) ASDI.* (\d+\.\d+)$", capsys.readouterr().out, re.MULTILINE))
    # An empty image scores 1, and would beat PCA here.
    assert float(scores["REXPACO"]) < 0.3
    assert float(scores["REXPACO"]) < min(float(scores["PCA"]), float(scores["Median"])) / 3
    assert vip_rexpaco.load(tmp_path / RESULT_NAME).deconvolved.shape == (6, 61, 61)
    height, width, _ = imread(tmp_path / FIGURE_NAME).shape
    assert width > 3 * height


@pytest.mark.parametrize("name", [RESULT_NAME, FIGURE_NAME])
def test_existing_file_stops_the_demo_before_any_work(tmp_path, capsys, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(ValueError, match="already exists"):
        main(["demo", "-o", str(tmp_path), "--traceback"])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert not capsys.readouterr().out
