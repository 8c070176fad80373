"""What a release wrote must open in every later one. The files in stored/ never change: add new ones beside them."""

import json
import shutil
from pathlib import Path

import pytest
from toys import read_labels

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("stored", sorted(STORED.glob("run-*")), ids=lambda path: path.name)
def test_a_stored_run_scores_the_same_and_goes_on(adapmen, tmp_path, stored):
    run = shutil.copytree(stored, tmp_path / "run")
    before = json.loads((run / "summary.json").read_text())
    assert json.loads(adapmen("evaluate", run, "--json")[1])["student"] == pytest.approx(before["student"])
    assert adapmen("report", run)[0] == 0
    code, _, errors = adapmen("resume", run, "steps=600")
    assert (code, "damaged" in errors) == (0, False)
    assert json.loads((run / "summary.json").read_text())["labels"] == len(read_labels(run)["step"]) > before["labels"]


@pytest.mark.parametrize("stored", sorted(STORED.glob("episodes-*")), ids=lambda path: path.name)
def test_a_stored_recording_still_teaches(adapmen, tmp_path, stored):
    words = ["env=CartPole-v1", "method=bc", f"data={stored}", "steps=200", "eval.points=0", "eval.episodes=1"]
    assert adapmen("train", *words, "--out", "run")[0] == 0
    assert len(read_labels(tmp_path / "run")["step"]) == 50
