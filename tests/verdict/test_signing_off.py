import json
import shlex
import shutil

import chores
import pyarrow.parquet as pq
import pytest
from PIL import Image
from toys import read_labels, same_weights, settings_of, trained

from adapmen_ray.cli.main import main
from adapmen_ray.experts.cost_notice import CHECKING_QUERIES
from adapmen_ray.fleet.evaluation.early_stop import EarlyStop
from adapmen_ray.fleet.time_left import TimeLeft

CHORES = ["env=chores:Chores-v0", "expert=chores:copying", "steps=600", "learner.updates=60", "eval.points=1"]


def summary_of(run):
    return json.loads((run / "summary.json").read_text())


def rows_of(run, player="student"):
    return [row for row in pq.read_table(run / "test-episodes.parquet").to_pylist() if row["player"] == player]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("runs") / "my chores"
    words = ["eval.split_by=chore", "eval.episodes=20", "require.share=0.8", "require.info.motor.energy=11"]
    assert main(["train", *CHORES, *words, "--out", str(out)]) == 0
    return out


def test_a_run_has_a_verdict_every_episode_and_the_cost_of_training(run):
    summary, rows = summary_of(run), rows_of(run)
    assert (summary["verdict"], summary["training_cost"], summary["warnings"]) == ("met", 300, [])
    assert (
        [row["seed"] for row in rows] == [row["seed"] for row in rows_of(run, "expert")] == [*range(100_000, 100_020)]
    )
    assert sum(row["return"] for row in rows) / 20 == pytest.approx(summary["student"]["return"])
    assert all(row["info_sum/motor.energy"] == 2 * row["length"] for row in rows)
    assert {each["seed"] for each in summary["assessment"]["worst"][:2]} == {100_007, 100_017}
    groups = summary["assessment"]["split"]["groups"]
    assert [(each["value"], each["episodes"], each["crashes"]["count"]) for each in groups] == [
        (chores.HOSTILE, 10, 2),
        ("dust", 10, 0),
    ]


def test_the_report_opens_with_the_verdict_and_keeps_text_as_text(run):
    page = (run / "report.html").read_text()
    assert page.index("Verdict: met") < page.index("2 crashes in 20 episodes, at most 31.7%") < page.index("taught by")
    assert "&lt;b&gt;mop" in page and "<b>mop" not in page and "Every test episode" in page


@pytest.mark.parametrize(
    ("words", "status", "first_line"),
    [
        ([], 0, "Verdict: met."),
        (["require.return=6"], 3, "Verdict: not met."),
        (["require.info.motor.energy=5"], 3, "Verdict: not met."),
        (["require.success=0.8"], 3, "Verdict: undecided."),
        (["require.info.nothing=1"], 3, "Verdict: undecided."),
        (["require.share=null", "require.info.motor.energy=null"], 0, "The student returns"),
    ],
)
def test_only_an_unmet_requirement_changes_the_exit_status(adapmen, run, words, status, first_line):
    code, output, _ = adapmen("evaluate", run, *words)
    assert code == status and output.startswith(first_line)


def test_the_advised_command_decides(adapmen, run):
    code, output, _ = adapmen("evaluate", run, "require.crashes=0.2")
    assert code == 3 and "episodes would decide" in output
    code, output, _ = adapmen(*shlex.split(output.split("`")[1])[1:], "--json")
    assert (code, json.loads(output)["verdict"]) == (0, "met")


def test_a_finished_run_keeps_its_status_and_is_judged_anew_by_another_requirement(adapmen, run, tmp_path):
    copy = shutil.copytree(run, tmp_path / "copy")
    (copy / "test-episodes.parquet").write_bytes(b"torn")
    assert [adapmen("resume", copy, *words)[0] for words in ([], ["require.return=6"], [])] == [0, 3, 3]
    assert summary_of(copy)["expert_queries"] == summary_of(run)["expert_queries"] and len(rows_of(copy)) == 20


@pytest.mark.parametrize(("switches", "name"), [([], "student"), (["--expert"], "expert")])
def test_any_episode_replays_by_its_seed_with_a_clip(adapmen, run, switches, name):
    code, output, _ = adapmen("replay", run, "--seed", 100_007, *switches)
    assert code == 0 and "2 steps, and crashes. That is as in the test." in output
    assert Image.open(run / f"{name}-100007.webp").n_frames == 3
    assert "from 100000 to" in adapmen("replay", run, "--seed", 7)[2]


def test_an_environment_that_ignores_seeds_is_compared_unpaired(adapmen, tmp_path):
    words = (
        "env_kwargs.ignores_seeds=true",
        "student.centre_actions=false",
    )  # An exact student would always score alike.
    code, output, _ = adapmen("train", *CHORES, *words, "eval.clip=false", "--out", "run")
    assert code == 0 and "unpaired" in output and summary_of(tmp_path / "run")["verdict"] is None
    assert "not the same episode" in adapmen("replay", "run")[1]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_a_batched_simulator_gives_the_same_rows_as_single_copies(adapmen, run, tmp_path, mode):
    words = ["env=chores:ChoreBatch-v0", f"env_kwargs.mode={mode}", "eval.episodes=10", "steps=200"]
    assert adapmen("train", *CHORES, *words, "--out", "run")[0] == 0
    assert rows_of(tmp_path / "run", "expert") == rows_of(run, "expert")[:10]
    assert "That is as in the test." in adapmen("replay", "run", "--seed", 100_006)[1]


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (["require.stop=true"], "Add a requirement"),
        (["require.success=95"], "less than or equal to 1"),
        (["require.return="], "has no value"),
        (["require.info=3"], "require.info.cost=20"),
        (["require.retrun=3"], "require.return"),
        (["require.return=3", "eval.episodes=0"], "Drop eval.episodes=0"),
        (["require.share=0.9", "eval.expert=false"], "Set eval.expert=true"),
    ],
)
def test_a_requirement_that_cannot_work_is_refused_before_training(adapmen, tmp_path, words, remedy):
    code, _, errors = adapmen("train", *CHORES, *words, "--out", "run")
    assert code == 1 and remedy in errors and not (tmp_path / "run").exists()


def test_a_requirement_that_the_test_cannot_show_is_announced_early(adapmen):
    words = ["require.crashes=0.01", "require.info.energy=1", "steps=200", "eval.episodes=20", "eval.clip=false"]
    code, _, errors = adapmen("train", *CHORES, *words)
    assert code == 3 and "eval.episodes=368" in errors and "Did you mean 'motor.energy'" in errors


@pytest.mark.parametrize("ask", ["now", "later"])
def test_training_stops_at_a_share_and_pays_for_the_experts_validation_once(adapmen, tmp_path, ask):
    words = ["steps=4000", "query_budget=1000", "require.share=0.7", "require.stop=true", "eval.clip=false"]
    code, _, errors = adapmen("train", *CHORES, *words, f"ask={ask}", "eval.max_steps=5", "--out", "run")
    summary = summary_of(tmp_path / "run")
    assert (code, summary["stopped_early"], summary["lost_queries"]) == (0, True, 0) and "up to 150 queries" in errors
    assert summary["expert_queries"] == len(read_labels(tmp_path / "run")["step"]) < 500
    assert summary["expert_test_queries"] == (30 * 5 - 3 * 3) + (20 * 5 - 2 * 3)
    assert "has stopped" in adapmen("resume", "run")[1]
    assert adapmen("resume", "run", "require.share=0.6")[0] == 0
    again = summary_of(tmp_path / "run")
    assert again["expert_queries"] == summary["expert_queries"]
    assert again["expert_test_queries"] - summary["expert_test_queries"] <= 2 * CHECKING_QUERIES


def test_looks_see_no_test_episode_and_leave_a_run_that_never_passes_as_it_was(monkeypatch):
    seeds, reset = [], chores.Chores.reset
    monkeypatch.setattr(chores.Chores, "reset", lambda env, **start: seeds.append(start["seed"]) or reset(env, **start))
    values = {"env": "chores:Chores-v0", "expert": "chores:copying", "query_budget": 200, "eval.episodes": 10}
    with trained(**values, require={"return": 6, "stop": True}) as looking, trained(**values) as plain:
        assert not looking.stopped_early and same_weights(looking.student().weights, plain.student().weights)
    assert 4 in seeds and not any(100_000 <= seed < 200_000 for seed in seeds)


@pytest.mark.slow
def test_a_fleet_that_stops_keeps_every_answer_and_the_student_that_passed(cluster, tmp_path, monkeypatch):
    looked_at, look = [], EarlyStop.look
    monkeypatch.setattr(EarlyStop, "look", lambda *given: looked_at.append(given[1].open().weights) or look(*given))
    values = {"env": "chores:Chores-v0", "expert": "chores:copying", "query_budget": 1000, "steps": 4000, "actors": 1}
    with trained(tmp_path, **values, require={"return": 3.5, "stop": True}, **{"eval.episodes": 30}) as training:
        summary = training.finish()
        assert same_weights(training.student().weights, looked_at[-1])
    assert (summary["verdict"], summary["stopped_early"], summary["lost_queries"]) == ("met", True, 0)
    assert summary["expert_queries"] == len(read_labels(tmp_path)["step"]) < 700


RARE = ["env=chores:Rare", "expert=chores:halving", "steps=400", "eval.points=0", "eval.clip=false"]


@pytest.mark.slow
def test_a_requirement_gets_a_long_test_and_a_short_one_allows_for_what_the_run_has_seen(adapmen, tmp_path):
    code, output, errors = adapmen("train", *RARE, "require.return=90", "require.info.spill=0.001", "--out", "run")
    summary = summary_of(tmp_path / "run")
    assert (code, summary["student"]["episodes"], summary["expert"]["episodes"]) == (3, 400, 20)
    assert errors.index("plays 400 test episodes, and the expert the first 20") < errors.index("Testing")
    assert [each["verdict"] for each in summary["assessment"]["requirements"]] == ["not met"] * 2
    assert "On the 20 episodes that the expert played too" in output

    def short_test():
        result = json.loads(adapmen("evaluate", "run", "eval.episodes=3", "--json")[1])
        assert result["student"]["return"] > 95
        return [each["verdict"] for each in result["assessment"]["requirements"]]

    assert short_test() == ["undecided"] * 2
    (tmp_path / "run/worst-outcomes.json").write_text("{")
    assert short_test() == ["undecided"] * 2


@pytest.mark.parametrize("env", ["chores:Rare", "chores:rare_batch"])
def test_training_keeps_its_worst_return_and_the_worst_sum_of_a_required_key(env):
    values = {"env": env, "expert": "chores:halving", "steps": 2000, "learner.updates": 1, "eval.episodes": 1}
    with trained(**values, require={"info": {"spill": 1}}) as training:
        assert training.worst.outcomes == {"return": -1000, "info.spill": 3}


@pytest.mark.slow
def test_a_presets_episodes_do_not_shorten_the_test_of_a_requirement(adapmen, tmp_path):
    (tmp_path / "preset.yaml").write_text("env: chores:Rare\nexpert: chores:halving\neval: {default_episodes: 4}\n")
    assert adapmen("train", "preset.yaml", "steps=200", "eval.points=0", "--out", "run")[0] == 0
    judged = json.loads(adapmen("evaluate", "run", "require.crashes=0.2", "--json")[1])
    assert [each["student"]["episodes"] for each in (summary_of(tmp_path / "run"), judged)] == [4, 400]
    assert (judged["expert"]["episodes"], judged["verdict"]) == (4, "met")


def test_the_time_left_follows_the_queries_left():
    estimate, rounds = TimeLeft(settings_of(steps=10_000, query_budget=1000)), []
    # A query takes 1 s and a step 1 ms. Half of the budget is spent in the first tenth of the steps.
    for steps, queries, new_queries in ((100, 100, 100), (500, 300, 200), (1000, 500, 200)):
        metrics = {
            "wall_seconds": 60 + queries + steps / 1000,
            "expert_queries": queries,
            "seconds_expert": new_queries,
        }
        rounds.append(estimate.after_round(metrics, steps))
    assert rounds[1:] == pytest.approx([709.5, 509])
