import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adapmen_ray.comparison.results import bootstrap

QUICK = ["cartpole", "steps=400", "learner.updates=10", "eval.episodes=2", "eval.points=2", "eval.point_episodes=1"]


@given(st.integers(0, 1000))
def test_the_interval_is_about_two_standard_errors_wide_on_each_side(seed):
    values = np.random.default_rng(seed).normal(5, 2, 40)
    mean, low, high = bootstrap(values)
    assert mean == pytest.approx(values.mean())
    assert (mean - low, high - mean) == pytest.approx([1.96 * values.std() / 40**0.5] * 2, rel=0.15)


@pytest.mark.slow
def test_a_comparison_fills_its_tables_and_goes_on_where_it_stopped(cluster, adapmen, tmp_path):
    command = ["compare", *QUICK, "methods=adapmen,dagger student.hidden=[8,8] label_budget=100", "seeds=2"]
    code, _, errors = adapmen(*command)
    assert code == 0, errors
    out = tmp_path / "runs/compare"
    adapmen_row, dagger, expert = csv.DictReader((out / "table.csv").open())
    returns = [json.loads(path.read_text())["student"]["return"] for path in out.glob("adapmen/*/summary.json")]
    assert [float(adapmen_row[f"return{end}"]) for end in ("_low", "", "_high")] == [
        min(returns),
        np.mean(returns),
        max(returns),
    ]
    assert float(dagger["labels"]) <= 100
    assert (dagger["seeds"], expert["return"]) == ("2", "500.0")
    assert "| adapmen | 2 |" in (out / "table.md").read_text()
    assert "data:image/svg" in (out / "report.html").read_text()

    kept, cut = out / "adapmen/seed-0/summary.json", out / "adapmen/seed-1/summary.json"
    written = kept.stat().st_mtime_ns
    labelled = (first_labels := cut.parent / "labels/round-0000001.parquet").stat().st_mtime_ns
    for path in (
        cut,
        cut.parent / "labels/round-0000002.parquet",
        *cut.parent.glob("checkpoint*"),
        *cut.parent.glob("*.parquet"),
    ):
        path.unlink()
    assert adapmen(*command)[0] == 0
    assert kept.stat().st_mtime_ns == written
    assert json.loads(cut.read_text())["env_steps"] == 400
    assert first_labels.stat().st_mtime_ns == labelled and not list(out.glob("*/*interrupted*"))
    assert "was run with steps=400" in adapmen(*command, "steps=600")[2]


@pytest.mark.slow
def test_each_expert_has_its_own_row(cluster, adapmen, tmp_path):
    assert adapmen("compare", *QUICK, "methods=bc,bc expert=toys:always_left,dagger", "seeds=1")[0] == 0
    returns = {
        row["method"]: float(row["return"]) for row in csv.DictReader((tmp_path / "runs/compare/table.csv").open())
    }
    assert returns["expert of bc; dagger"] == 500
    assert returns["expert of bc expert=toys:always_left"] < 15


@pytest.mark.slow
def test_a_stored_comparison_is_kept_and_goes_on(cluster, adapmen, tmp_path):
    out = shutil.copytree(Path(__file__).parents[1] / "stored/comparison-1", tmp_path / "out")
    before = (out / "adapmen/seed-0/summary.json").read_bytes()
    words = "student.hidden=[8] eval.episodes=2 eval.points=1 eval.point_episodes=1 learner.updates=10 steps=100"
    code, _, errors = adapmen(
        "compare", "cartpole", *words.split(), "round_steps=50", "methods=adapmen,dagger", "seeds=2", "--out", out
    )
    assert code == 0, errors
    assert (out / "adapmen/seed-0/summary.json").read_bytes() == before
    assert "| dagger | 2 |" in (out / "table.md").read_text()


@pytest.mark.slow
def test_a_failed_run_is_named_and_the_others_still_count(cluster, adapmen, tmp_path):
    code, _, errors = adapmen("compare", *QUICK, "methods=bc,dagger expert=toys:three_numbers", "seeds=1")
    assert code == 1
    assert "1 of 2 runs did not finish" in errors
    assert "dagger expert=toys:three_numbers: The expert's act gave shape" in errors
    assert "| bc | 1 |" in (tmp_path / "runs/compare/table.md").read_text()


@pytest.mark.parametrize(
    ("word", "message"),
    [("methods=bc,daggr", "method='daggr'"), ("methods=bc,bc", "twice"), ("methods=bc stpes=1", "mean 'steps'")],
)
def test_bad_methods_are_refused_before_any_run(adapmen, tmp_path, word, message):
    assert message in adapmen("compare", *QUICK, word)[2]
    assert not (tmp_path / "runs").exists()


@pytest.mark.slow
def test_metadrive_runs_in_tunes_own_thread(adapmen, cluster, tmp_path):
    quick = ["steps=200", "eval.points=0", "eval.episodes=1", "eval.max_steps=20"]
    code, _, errors = adapmen("compare", "metadrive", "methods=adapmen", "seeds=1", *quick)
    assert code == 0, errors
    assert "| Success | Cost |" in (tmp_path / "runs/compare/table.md").read_text()
