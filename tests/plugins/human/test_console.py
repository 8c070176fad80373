"""A script teaches through the console's protocol."""

import contextlib
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from operator import itemgetter
from urllib.parse import urlsplit

import gymnasium
import numpy as np
import pyarrow.parquet as pq
import pytest
import ray
from consoles import Client, running
from hypothesis import given
from hypothesis import strategies as st
from meeting import eventually
from toys import read_labels

from adapmen_ray.datasets.transitions import read_transitions
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.planning import make_job
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.plugins.human import broker, pending
from adapmen_ray.plugins.human.controls import Controls, controls_of
from adapmen_ray.plugins.human.protocol import MESSAGES, Query
from adapmen_ray.settings.sources import from_words

CLUSTER = {"num_cpus": 3, "num_gpus": 0}


@pytest.fixture(autouse=True)
def patient_console(monkeypatch):
    monkeypatch.setattr(broker, "LAG_SECONDS", 30)  # On a busy machine, an answer must not be dropped as late.


def wrong(frame):
    return 1 - int(frame["observation"][0])


def assert_labels_follow_the_cues(out, count):
    labels = read_labels(out)
    assert labels["action"].tolist() == labels["observation"][:, 0].tolist()
    assert (
        len(set(zip(labels["actor"], labels["episode"], labels["step"], strict=True))) == len(labels["step"]) == count
    )
    return labels


@pytest.fixture(scope="module")
def waiting(tmp_path_factory):
    """A run that no test teaches a single step."""
    with running(tmp_path_factory.mktemp("waiting") / "run") as run:
        yield run
        assert run.training.metrics["env_steps"] == 0


@contextlib.contextmanager
def seated(run):
    eventually(lambda: run._console.handle or run._console.resident._send is None)
    with Client(run.link) as client:
        yield client


def http_status(link, **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        return opener.open(urllib.request.Request(link, headers=headers)).status
    except urllib.error.HTTPError as error:
        return error.code


def test_only_the_token_and_the_pages_own_origin_get_in(waiting):
    link, bare = waiting.link, waiting.link.partition("token")[0]
    assert re.fullmatch(r"http://127\.0\.0\.1:\d+/\?token=[\w-]{32}", link)
    assert http_status(link) == 200
    assert http_status(link, Host="localhost:9000", Origin="http://localhost:9000") == 200  # Through a tunnel.
    for refused in (bare, f"{bare}token=", link[:-1], f"{bare}token=%C3%A9"):
        with Client(refused) as client:
            assert (http_status(refused), client.closed) == (403, 403)
    assert http_status(link, Host="example.org") == 403
    for origin in ("http://example.org", "http://127.0.0.1:1", "null"):
        with Client(link, origin=origin) as client:
            assert client.closed == 403


@pytest.mark.parametrize(
    "message",
    [
        "{",
        "[]",
        b"\x00",
        '{"type": "launch"}',
        '{"type": "resume", "extra": 1}',
        '{"type": "act", "frame": FRAME}',
        *(
            f'{{"type": "act", "frame": FRAME, "action": {bad}}}'
            for bad in ("2", "true", '"1"', "[NaN]", "[1]", "null")
        ),
        f'{{"type": "wait"{" " * 2000}}}',
    ],
)
def test_a_malformed_message_ends_the_connection_and_not_the_run(waiting, message):
    with seated(waiting) as client:
        frame = client.next_frame()
        client.send_raw(message.replace("FRAME", str(frame["id"])) if isinstance(message, str) else message)
        client.read_until(lambda: client.closed)
        assert client.closed in (1008, 1009)
    with seated(waiting) as client:
        assert client.next_frame()["step"] == 0


def test_a_flood_of_messages_ends_the_connection(waiting):
    with seated(waiting) as client:
        with contextlib.suppress(ConnectionError):
            for _ in range(2000):
                client.send("wait")
        client.read_until(lambda: client.closed)


def test_a_second_client_is_turned_away(waiting):
    with seated(waiting) as first, Client(waiting.link) as second:
        second.read_until(lambda: second.closed)
        assert (second.closed, second.frame, first.next_frame()["step"]) == (4409, None, 0)


def test_late_stale_and_paused_answers_take_no_step(waiting, monkeypatch):
    monkeypatch.setattr(broker, "LAG_SECONDS", 1)
    with seated(waiting) as client:
        late = client.next_frame()
        client.read_until(lambda: client.status["paused"] == "lag")
        client.act(0)
        again = client.next_frame()
        client.send("act", frame=late["id"], action=0)
        client.send("pause")
        client.act(0)
        client.read_until(lambda: client.status["paused"])
        assert (again["step"], client.next_frame()["step"]) == (0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adapmen", "bc", "dagger"])
def test_labels_pair_each_frame_with_its_action_across_a_dropped_connection(tmp_path, method):
    with running(tmp_path, method=method, steps=60, **{"eval.episodes": 2}) as run:
        with seated(run) as client:
            before = client.play(25)
            client.next_frame()
        eventually(lambda: run.training.metrics["env_steps"] == 25 and run.training.metrics["labels"])
        with seated(run) as client:
            after = client.play()
        summary = run.summary()
    assert [frame["step"] for frame in before + after] == [*range(40), *range(20)]
    assert_labels_follow_the_cues(tmp_path, 60)
    assert (summary["expert_queries"], summary["student"]["episodes"], summary["expert"]["episodes"]) == (60, 2, 0)
    assert 0 < summary["human_minutes"] < summary["wall_seconds"] / 60


@pytest.mark.slow
@pytest.mark.parametrize("choice", [{}, {"store": "takeovers"}])
def test_under_adapmen_every_answer_is_a_label_unless_store_says_otherwise(tmp_path, choice):
    gate = {"threshold.rule": "fixed", "threshold.p": 1e9, "round_steps": 1}
    with running(tmp_path, method="adapmen", steps=20, **gate, **choice) as run:
        with Client(run.link) as client:
            client.play()
        summary = run.summary()
    assert summary["takeovers"] < summary["expert_queries"] == 20
    assert summary["labels"] == summary["takeovers" if choice else "expert_queries"]


@pytest.mark.parametrize(("words", "actors"), [("", 1), ("actors=0", 0), ("actors=3", 1)])
def test_a_person_gets_one_actor_unless_they_ask_for_none(words, actors):
    settings = from_words(f"env=CartPole-v1 expert=human {words}".split(), RunSettings)
    assert make_job(settings).settings.actors == actors


def test_under_hg_dagger_only_takeovers_are_queries_and_labels(tmp_path):
    def operator(frame):
        return int(frame["observation"][0]) if frame["mode"] == "steer" or frame["step"] in (30, 31) else None

    with running(tmp_path, method="hg-dagger", store="queries", steps=40) as run:
        with seated(run) as client:
            client.play(12)
            client.next_frame()
        eventually(lambda: run.training.metrics["updates"])
        with seated(run) as client:
            client.read_until(lambda: client.frame and client.frame["mode"] == "watch")  # The actor has the student.
            frames = client.play(policy=operator)
        summary = run.summary()
    assert [frame["step"] for frame in frames if frame["last"]["takeover"]] == [12, 31, 32]
    assert assert_labels_follow_the_cues(tmp_path, 14)["step"].tolist() == [*range(12), 30, 31]
    assert (summary["expert_queries"], summary["takeovers"]) == (14, 14)


def test_practice_and_a_discarded_takeover_store_nothing(tmp_path):
    with running(tmp_path, steps=20, env_kwargs={"length": 12}) as run, seated(run) as client:
        client.next_frame()
        client.send("practice", on=True)
        client.read_until(lambda: client.frame["mode"] == "practice")
        assert {frame["mode"] for frame in client.play(12, wrong)} == {"practice"}
        client.read_until(lambda: client.status["paused"] == "practised")
        client.play(5, wrong)
        client.read_until(lambda: client.status["held"] == 5)
        client.send("discard")
        client.read_until(lambda: client.status["discarded"])
        assert client.status["discarded"][1] == 5
        client.play()
        assert run.summary()["env_steps"] == 20
    assert_labels_follow_the_cues(tmp_path, 15)


def test_steps_since_the_last_touch_are_dropped_when_the_person_has_left(tmp_path):
    with running(tmp_path, steps=20) as run, seated(run) as client:
        client.play(5)
        for _ in range(7):
            client.act(wrong(client.next_frame()), touched=False)
        client.next_frame()
        client.send("pause", reason="idle")
        client.read_until(lambda: client.status["paused"] and client.status["held"] <= 5)
        assert client.play()[0]["new"]
        run.summary()
    assert_labels_follow_the_cues(tmp_path, 13)


@pytest.mark.slow
def test_a_label_budget_ends_the_run_and_every_label_is_kept_and_learnt(adapmen, tmp_path):
    with running(tmp_path, steps=10_000, label_budget=20, **{"eval.points": 1}) as run, seated(run) as client:
        client.play()
        steps = run.summary()["env_steps"]
        assert 20 <= steps < 1000 and run.training.validation.points
    assert_labels_follow_the_cues(tmp_path, steps)
    assert np.diff(pq.read_table(tmp_path / "metrics.parquet")["updates"])[-1] >= 2
    assert "give more with label_budget" in adapmen("resume", tmp_path, "steps=20000")[1]


@pytest.mark.slow
def test_one_script_serves_a_fleet_whose_waiting_actors_are_not_replaced(cluster, tmp_path):
    values = {"method": "thrifty-dagger", "actors": 3, "steps": 600, "round_steps": 60, "baseline.switch_rate": 0.2}
    # Only the first round is sure to ask for help, and the actor that is helped first could end it alone.
    # So no actor finishes its first step until all three have been helped.
    env_kwargs = {"inner": "consoles:Cue-v0", "length": 10, "folder": str(tmp_path / "met"), "processes": 3, "steps": 1}
    out = tmp_path / "run"
    with running(out, **values, env="meeting:InStep-v0", env_kwargs=env_kwargs) as run:
        with seated(run) as client:
            client.read_until(lambda: client.status and len(client.status["queue"]) == 2)
        workers = run.training._workers
        actors = [actor.handle for actor in workers.actors]
        ray.get([actor.__ray_ready__.remote() for actor in actors])  # The first requests paid for the imports.
        workers._timeout = 4
        time.sleep(4.5)  # Nobody answers for longer than the timeout.
        workers._timeout = 600
        with seated(run) as client:
            frames = client.play()
        summary = run.summary()
        assert [actor.handle for actor in workers.actors] == actors
    assert set(assert_labels_follow_the_cues(out, summary["takeovers"])["actor"]) == {0, 1, 2}
    # At the end, an answer that another actor still waits for is kept.
    assert 600 <= summary["env_steps"] <= 603 and summary["takeovers"] <= len(frames)


def test_the_most_urgent_actor_comes_first_and_a_takeover_is_not_interrupted(monkeypatch):
    monkeypatch.setattr(broker, "_POLL_SECONDS", 0)
    seat, sent = broker.QueryBroker(), []
    seat.open(Controls("", 10, [], [{"action": 0}]), {})
    seat.connect(sent.append)

    def ask(actor, urgency, key="first"):
        seat.ask(Query(actor, key, "help", urgency, {"new": False}), 0)
        return [message for message in sent if message["type"] == "frame"][-1]

    assert [ask(0, 1.5)["actor"], ask(1, 9.0)["actor"], ask(2, 3.0)["actor"]] == [0, 1, 1]
    seat.receive(MESSAGES.validate_python({"type": "resume"}))
    seat.receive(MESSAGES.validate_python({"type": "act", "frame": ask(1, 9.0)["id"], "action": 0}))
    ask(1, 9.0)
    assert itemgetter("actor", "new")(ask(1, 1.1, "second")) == (1, False)
    seat.release(1)
    assert itemgetter("actor", "new")(ask(0, 1.5)) == (2, True)


@given(st.lists(st.sampled_from(["label", "label", "step", "discard", "release"]), max_size=400))
def test_each_held_label_is_released_once_and_in_order_or_discarded(events):
    held, released, discarded = pending.PendingLabels(frames_per_second=2), [], 0
    for number, event in enumerate(events):
        if event == "discard":
            discarded += held.discard_last()
        elif event == "release":
            released += held.release(everything=False)
        else:
            held.add_step(number if event == "label" else None, was_watched=True, was_touched=number % 3 == 0)
    released += held.release(everything=True)
    assert released == sorted(set(released)) and len(released) + discarded == events.count("label")


@contextlib.contextmanager
def command(*words):
    line = [sys.executable, "-m", "adapmen_ray", *words]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            yield process, process.stdout.readline().split()[-1]
        finally:
            process.send_signal(signal.SIGKILL)


TEACH = "train", "env=consoles:Cue-v0", "expert=human", "eval.episodes=2", "eval.clip=false", "--out", "run"


@pytest.mark.slow
@pytest.mark.parametrize(("number", "actors"), [(signal.SIGINT, 0), (signal.SIGTERM, 0), (signal.SIGINT, 1)])
def test_an_interrupt_keeps_every_answer_and_the_student_learns_them(adapmen, tmp_path, number, actors):
    with command(*TEACH, f"actors={actors}") as (process, link), Client(link) as client:
        client.play(93)
        client.next_frame()
        os.killpg(process.pid, number)
        client.read_until(lambda: client.closed)
        assert (process.wait(60), client.status["paused"]) == (130, "stopped")
    assert_labels_follow_the_cues(tmp_path / "run", 93)
    last = pq.read_table(tmp_path / "run/metrics.parquet").to_pylist()[-1]
    assert (last["env_steps"], last["labels"], last["updates"]) == (93, 93, 100)
    assert not (tmp_path / "run/journal").exists()


def test_an_answer_that_the_actor_has_not_fetched_is_kept(tmp_path):
    with running(tmp_path, steps=100, is_driven=False) as run, seated(run) as client:
        run.training._schedule._advance()  # The actor asks, and goes back to report.
        client.act(int(client.next_frame()["observation"][0]))
        eventually(lambda: run._console.resident._open_queries[0].answer)
        run.training.keep_answers()
    assert_labels_follow_the_cues(tmp_path, 1)


def test_a_fault_of_the_environment_keeps_the_answer_that_met_it(tmp_path):
    with running(tmp_path, steps=100, env_kwargs={"breaks_at": 7}) as run, seated(run) as client:
        client.play(7)
        with pytest.raises(Exception, match="broke"):
            run.summary()
    assert_labels_follow_the_cues(tmp_path, 7)


@pytest.mark.slow
@pytest.mark.parametrize("memory", ["student.memory=null", "student.memory=8"])
def test_a_kill_loses_no_held_label_and_brings_back_no_discarded_one(adapmen, tmp_path, memory):
    with command(*TEACH, "actors=0", memory) as (_, link), Client(link) as client:
        client.play(5, wrong)
        client.next_frame()
        client.send("discard")
        client.read_until(lambda: client.status["discarded"])
        client.play(230)  # The oldest of these are stored by now, and the newest are in no batch yet.
        client.next_frame()
    with command("resume", "run") as (process, link), Client(link) as client:
        client.send("finish")
        assert process.wait(60) == 0
    assert_labels_follow_the_cues(tmp_path / "run", 230)
    assert json.loads((tmp_path / "run/summary.json").read_text())["expert_queries"] == 235


@pytest.mark.slow
@pytest.mark.parametrize("actors", [0, 1])
def test_finish_leads_to_the_test_and_the_report_and_a_resume_teaches_on(adapmen, tmp_path, actors):
    for words, labels in (((*TEACH, f"actors={actors}"), 93), (("resume", "run"), 100)):
        with command(*words) as (process, link), Client(link) as client:
            client.play(93 if labels == 93 else 7)
            client.send("finish")
            client.read_until(lambda: client.closed)
            assert process.wait(60) == 0
        summary = json.loads((tmp_path / "run/summary.json").read_text())
        assert (summary["labels"], summary["env_steps"], summary["student"]["return"]) == (labels, labels, 40)
        assert_labels_follow_the_cues(tmp_path / "run", labels)
        assert pq.read_table(tmp_path / "run/validation.parquet")["labels"].to_pylist()[-1] == labels
        assert client.status["result"].endswith(str(tmp_path / "run/report.html"))
        assert (tmp_path / "run/report.html").exists()


def test_finish_before_any_answer_says_so_and_leaves_no_run(tmp_path):
    with running(tmp_path, steps=100) as run, seated(run) as client:
        client.send("finish")
        with pytest.raises(AdapMenError, match="no student to test"):
            run.summary()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_finish_keeps_the_labels_of_every_actor_in_a_fleet(cluster, tmp_path):
    with running(tmp_path, method="thrifty-dagger", actors=2, steps=10_000) as run, seated(run) as client:
        client.play(50)
        client.send("finish")
        assert run.summary()["labels"] == 50
    assert_labels_follow_the_cues(tmp_path, 50)


@pytest.mark.slow
@pytest.mark.parametrize("status", [0, 130])
def test_finish_or_an_interrupt_ends_a_recording_with_every_step(adapmen, tmp_path, status):
    with command("expert", "record", "env=consoles:Cue-v0", "expert=human") as (process, link), Client(link) as client:
        client.play(47)
        client.next_frame()
        process.send_signal(signal.SIGINT) if status else client.send("finish")
        client.read_until(lambda: client.closed)
        assert process.wait(60) == status
    assert pq.read_metadata(tmp_path / "episodes.parquet").num_rows == 47
    assert client.status["paused"] == "stopped" if status else "47 steps are saved" in client.status["result"]


@pytest.mark.parametrize(
    ("env", "words"), [("CartPole-v1", "the goal is to balance the pole"), ("Pendulum-v1", "an upright position")]
)
def test_the_task_is_read_from_the_environment(env, words):
    env = gymnasium.make(env)
    assert words in controls_of(env).task and not re.search("#|http", controls_of(env).task)
    env.unwrapped.console_task = "Stay up."
    assert controls_of(env).task == "Stay up."


@pytest.mark.slow
def test_what_was_taught_survives_a_kill_and_trains_another_student(adapmen, tmp_path):
    task = ["env=consoles:Cue-v0", "method=bc", "actors=0", "eval.points=0"]
    with command("train", *task, "expert=human", "--out", "taught") as (_, link), Client(link) as client:
        client.play(35)
        client.read_until(lambda: (client.status["progress"] or {}).get("labels") == 35)
    assert_labels_follow_the_cues(tmp_path / "taught", 35)
    assert adapmen("train", *task, "data=taught", "steps=400", "eval.episodes=1", "--out", "second")[0] == 0
    assert json.loads((tmp_path / "second/summary.json").read_text())["student"]["return"] == 40
    assert adapmen("evaluate", "taught", "eval.episodes=1")[0] == 0


@pytest.mark.slow
def test_a_recording_survives_a_kill_in_mid_episode(adapmen, tmp_path):
    words = "expert", "record", "env=consoles:Cue-v0", "expert=human", "max_steps=20"
    file = tmp_path / "episodes.parquet"
    with command(*words) as (_, link), Client(link) as client:
        client.play(27)
        eventually(lambda: file.exists() and pq.read_metadata(file).num_rows == 27)
    rows = read_transitions(file).rows
    assert rows["action"].tolist() == rows["observation"][:, 0].tolist()
    assert (rows["step"].tolist(), np.flatnonzero(rows["truncated"]).tolist()) == ([*range(20), *range(7)], [19, 26])
    assert adapmen("expert", "fit-q", f"data={file}", "updates=100", "--out", "q.safetensors")[0] == 0
    with running(tmp_path / "run", method="adapmen", steps=15, expert_q="q.safetensors") as run, seated(run) as client:
        client.play()
        assert run.summary()["gate"] == "q"


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        ("train env=toys:Guess-v0 expert=human actors=0", "no render mode 'rgb_array'"),
        ("train cartpole expert=human actors=0 human.port=PORT", "Set human.port"),
        ("train cartpole expert_q=human", "does not work here"),
        ("compare cartpole expert=human", "one run at a time"),
        ("expert check cartpole expert=human", "adapmen expert record"),
        ("expert fit-q cartpole expert=human", "data=FILE"),
    ],
)
def test_what_a_person_cannot_do_is_refused(adapmen, tmp_path, words, remedy):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        code, _, errors = adapmen(*words.replace("PORT", str(taken.getsockname()[1])).split())
    assert (code, remedy in errors) == (1, True), errors
    assert not list(tmp_path.rglob("*.*"))


def test_the_console_listens_on_loopback_alone(waiting):
    import psutil

    port = urlsplit(waiting.link).port
    assert {each.laddr.ip for each in psutil.Process().net_connections() if each.laddr.port == port} == {"127.0.0.1"}
