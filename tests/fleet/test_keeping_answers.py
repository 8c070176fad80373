"""No answer that was paid for is lost, whether a query fails or the run is cut off."""

import json
import signal

import faulty
import numpy as np
import pytest
from gymnasium import spaces
from toys import read_labels, trained

from adapmen_ray import AdapMenError
from adapmen_ray.core.expert import Query
from adapmen_ray.experts.checked import CheckedExpert
from adapmen_ray.rollout.stopping import deferring_interrupts
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.observations import Observations

REACH = {"env": "faulty:Reach", "learner.updates": 2}
WORDS = ["env=faulty:Reach", "learner.updates=2", "eval.points=0", "eval.episodes=0", "eval.clip=false"]


@pytest.fixture(autouse=True)
def no_calls_yet():
    faulty.prepare()


@pytest.fixture(autouse=True)
def ordinary_ctrl_c():
    """Tune leaves a handler behind that swallows the next interrupt, and an earlier test may have run Tune."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def assert_every_answer_is_a_right_label(folder):
    labels = read_labels(folder)
    assert len(labels["step"]) == faulty.calls().count("+")
    np.testing.assert_allclose(labels["action"], faulty.right(labels["observation"]), atol=1e-6)
    return len(labels["step"])


def assert_failures_are_skipped_and_counted(folder, expert, **values):
    with trained(folder, expert=f"faulty:{expert}", query_budget=200, **REACH, **values) as training:
        summary = training.finish()
    assert summary["expert_queries"] == len(faulty.calls()) == 200
    assert 0 < summary["failed_queries"] == 200 - assert_every_answer_is_a_right_label(folder)


@pytest.mark.slow
@pytest.mark.parametrize("values", [{}, {"envs_per_actor": 4}, {"ask": "later"}], ids=str)
@pytest.mark.parametrize("expert", ["raises", "gives_none", "gives_nan", "InBatches"])
def test_a_failed_query_costs_only_its_own_label(tmp_path, expert, values):
    assert_failures_are_skipped_and_counted(tmp_path, expert, **values)


@pytest.mark.slow
@pytest.mark.parametrize("values", [{"actors": 2}, {"expert_actors": 2, "envs_per_actor": 4}], ids=str)
def test_so_it_does_in_a_fleet_and_in_a_pool(cluster, tmp_path, values):
    assert_failures_are_skipped_and_counted(tmp_path, "InBatches", **values)


@pytest.mark.parametrize(
    ("space", "reply"),
    [
        (spaces.Discrete(3), [1, None, 1]),
        (spaces.Discrete(3), np.array([1, np.nan, 1])),
        (spaces.Box(0, 2, (1,)), np.array([[1], [np.inf], [1]])),
        (spaces.Dict(a=spaces.Discrete(3), b=spaces.Box(0, 2, (1,))), {"a": [1, 1, 1], "b": [[1], [np.nan], [1]]}),
    ],
)
def test_one_bad_row_of_a_batch_leaves_the_others(space, reply):
    source = type("Source", (), {"act": lambda self, observations: reply})()
    answer = CheckedExpert(source, Observations(spaces.Box(0, 1, (1,))), head_for(space)).compute(
        Query(np.zeros((3, 1)))
    )
    assert answer.given.tolist() == [True, False, True] and (answer.actions[answer.given] == 1).all()


def test_a_fatal_error_in_mid_batch_keeps_the_earlier_rows_and_stops_the_next_query():
    def source(observation):
        if observation[0]:
            raise AdapMenError("The server is gone.")
        return 1

    expert = CheckedExpert(source, Observations(spaces.Box(0, 1, (1,))), head_for(spaces.Discrete(2)))
    expert.tolerated_failures = 1
    assert expert.ask(Query(np.array([[0], [1], [0]]))).given.tolist() == [True, False, False]
    with pytest.raises(AdapMenError, match="gone"):
        expert.ask(Query(np.zeros((1, 1))))


def test_an_expert_that_never_works_stops_the_run_with_its_own_error(adapmen, tmp_path):
    code, _, errors = adapmen("train", *WORDS, "expert=faulty:never", "--out", "run")
    assert (code, faulty.calls(), (tmp_path / "run").exists()) == (1, "-----", False)
    assert "Error: The expert's act failed" in errors and "the licence has run out" in errors


@pytest.mark.parametrize(("share", "message"), [(0.02, "more than expert_failures=0.02"), (0, "did not converge")])
def test_too_many_failures_stop_the_run_and_the_answers_are_kept(tmp_path, share, message):
    values = {"expert": "faulty:raises", "query_budget": 500, "expert_failures": share}
    with pytest.raises(AdapMenError, match=message), trained(tmp_path, **values, **REACH):
        pass
    assert assert_every_answer_is_a_right_label(tmp_path) > 0


@pytest.mark.parametrize(("failing", "stopped"), [(0.1, 0), (0.5, 100)])
def test_bad_luck_stops_none_of_many_actors_and_a_poor_expert_stops_all(failing, stopped):
    generator, stops = np.random.default_rng(0), 0
    for _ in range(100):
        expert = CheckedExpert(
            lambda _: None if generator.random() < failing else 1,
            Observations(spaces.Box(0, 1, (1,))),
            head_for(spaces.Discrete(2)),
        )
        expert.tolerated_failures = 0.2
        try:
            for _ in range(100):
                expert.ask(Query(np.zeros((1, 1))))
        except AdapMenError:
            stops += 1
    assert stops == stopped


@pytest.mark.parametrize("is_costly", [False, True])
def test_without_a_budget_a_failed_first_round_is_kept_only_if_it_was_costly(tmp_path, monkeypatch, is_costly):
    monkeypatch.setattr("adapmen_ray.fleet.workers.rollout._TRIFLING_SECONDS", 0 if is_costly else np.inf)
    values = {"expert": "faulty:raises", "store": "queries", "expert_failures": 0}
    with pytest.raises(AdapMenError, match="did not converge"), trained(tmp_path, **values, **REACH):
        pass
    if is_costly:
        assert assert_every_answer_is_a_right_label(tmp_path) > 0
    else:
        assert not any(tmp_path.iterdir())


def test_a_failure_in_the_experts_test_costs_only_its_scores(adapmen, tmp_path):
    words = ["expert=faulty:until_the_test", "query_budget=40", "steps=400", "eval.episodes=2", "eval.expert=true"]
    code, _, errors = adapmen("train", *WORDS, *words, "--out", "run")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (code, summary["student"]["episodes"], summary["expert"]["episodes"]) == (0, 2, 0)
    assert summary["expert_queries"] + summary["expert_test_queries"] == len(faulty.calls()) > 40
    assert "The expert has no test scores" in errors and (tmp_path / "run/report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "word", "fleet"),
    [
        (fault, word, fleet)
        for fault, word, on_ray in [
            ("SIGTERM", "ask=now", "expert_actors=2"),
            ("environment", "ask=now", "actors=2"),
            ("SIGINT", "ask=later", "expert_actors=2"),
            ("SIGINT", "method=bc", "actors=2"),
        ]
        for fleet in ("actors=0", on_ray)
    ],
)
def test_a_run_that_is_cut_off_stores_every_answer_and_its_resume_spends_the_rest(
    adapmen, cluster, monkeypatch, tmp_path, fault, word, fleet
):
    monkeypatch.setattr("adapmen_ray.rollout.stopping.GRACE_SECONDS", 0.05)
    faulty.prepare(fault, at=60)
    words = ["expert=faulty:slow", "query_budget=500", "steps=1500", "round_steps=500", word, fleet]
    code, _, errors = adapmen("train", *WORDS, *words, "--out", "run")
    assert (code, "adapmen resume run" in errors) == (1 if fault == "environment" else 130, True), errors
    kept = assert_every_answer_is_a_right_label(tmp_path / "run")
    assert 60 <= kept == json.loads((tmp_path / "run/queries.json").read_text())["spent"] < 500
    assert not (tmp_path / "run/answer-journal").exists()
    assert adapmen("resume", "run")[0] == 0
    assert assert_every_answer_is_a_right_label(tmp_path / "run") == 500


@pytest.mark.slow
@pytest.mark.parametrize(("max_lag", "steps"), [(0, 1500), (1, 700)])
def test_a_fleet_spends_its_whole_budget_when_few_steps_follow_its_requests(cluster, tmp_path, max_lag, steps):
    values = {"actors": 2, "max_lag": max_lag, "steps": steps, "round_steps": 500, "query_budget": 500}
    with trained(tmp_path, expert="faulty:gives_right", **values, **REACH):
        pass
    assert assert_every_answer_is_a_right_label(tmp_path) == 500


def test_an_interrupt_at_the_very_end_of_a_round_is_not_lost(monkeypatch):
    install = signal.signal

    def interrupt_and_install(number, handler):
        monkeypatch.undo()
        signal.raise_signal(signal.SIGINT)
        return install(number, handler)

    with pytest.raises(KeyboardInterrupt), deferring_interrupts():
        monkeypatch.setattr(signal, "signal", interrupt_and_install)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_under_ask_later_a_budget_of_labels_pays_for_no_answer_that_it_drops(tmp_path):
    with trained(tmp_path, expert="faulty:slow", ask="later", label_budget=100, steps=2000, **REACH):
        pass
    assert assert_every_answer_is_a_right_label(tmp_path) == 100
