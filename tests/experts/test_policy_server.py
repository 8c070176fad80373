"""`expert=ws://` learns from a server that is built on openpi's own packer, and outlasts its faults."""

import contextlib
import copy
import gc
import json
import logging
import pickle
import shutil
import socket
import ssl
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from gymnasium import spaces
from openpi_client import msgpack_numpy
from policy_servers import EXPANDING, HANG_UP, SILENCE, OpenpiServer, balance, closed_port, served, within_memory
from toys import ACTION_SPACES, OBSERVATION_SPACES, Spaces, draws_from, read_labels, settings_of, trained
from websockets.exceptions import ConnectionClosed

from adapmen_ray import AdapMenError, Plan, load_student
from adapmen_ray.core.expert import Query
from adapmen_ray.errors import full_traceback
from adapmen_ray.experts import server_connection
from adapmen_ray.experts.lookup import find_expert
from adapmen_ray.experts.policy_server import PolicyServer
from adapmen_ray.experts.server_connection import ServerFailure
from adapmen_ray.fleet.planning import make_job, make_task
from adapmen_ray.spaces.server_key import KEY_VARIABLE
from adapmen_ray.spaces.wire import REQUEST
from adapmen_ray.students import server as student_server

STORED = Path(__file__).parents[1] / "stored"
SEEN, WHEELS, STATE = spaces.Box(-1, 1, (4,)), spaces.Box(-9, 9, (2,)), np.zeros(4, np.float32)
GOOD, KEY = {"actions": np.ones((1, 2))}, "s3cret-Key"
QUICK = ["steps=400", "learner.updates=2", "eval.points=0", "eval.episodes=2", "eval.max_steps=20"]


@pytest.fixture(autouse=True)
def no_key(monkeypatch):
    monkeypatch.delenv(KEY_VARIABLE, raising=False)


def expert_of(server, seen=SEEN, actions=WHEELS):
    return PolicyServer(server.address).bind(seen, actions)


def replying(*replies, **options):
    remaining = iter(replies)
    return OpenpiServer(lambda _: next(remaining), **options)


def train(adapmen, server, *words):
    code, output, errors = adapmen("train", "cartpole", f"expert={server.address}", *QUICK, *words, "--out", "run")
    assert code == 0, errors
    return json.loads(Path("run/summary.json").read_text()), output + errors


@pytest.mark.parametrize(
    ("given", "address"),
    [
        ("ws://robot", "ws://robot:8000"),
        ("WS://robot:9/policy.py:x", "ws://robot:9/policy.py:x"),
        ("ws://[::1]", "ws://[::1]:8000"),
        ("wss://robot/v1", "wss://robot/v1"),
    ],
)
def test_an_address_is_neither_a_path_nor_code_and_travels_alone(tmp_path, monkeypatch, given, address):
    monkeypatch.chdir(tmp_path)
    Path(given).mkdir(parents=True)
    job = make_job(settings_of(expert=given))
    assert job.settings.expert == given and not job.code
    assert vars(pickle.loads(pickle.dumps(job.expert.expert))) == {"address": address}


@pytest.mark.parametrize(
    ("address", "words"),
    [
        *((each, KEY_VARIABLE) for each in (f"ws://me:{KEY}@robot", f"wss://robot/?key={KEY}", f"ws://{KEY}/x@robot")),
        *((each, "Write ws://HOST:PORT") for each in ("ws://", f"ws://robot:{KEY}", "ws://::1:80", "ws://a..b")),
    ],
)
def test_a_bad_address_is_refused_and_not_repeated(adapmen, address, words):
    code, _, errors = adapmen("train", "cartpole", f"expert={address}", "--out", "run")
    assert code == 1 and words in errors and KEY not in errors and not Path("run").exists()


def test_a_dict_travels_under_its_keys_and_anything_else_under_observation():
    with OpenpiServer(lambda _: GOOD) as server:
        for name in ("camera", "box", "pair", "discrete"):
            (observation,) = draws_from(seen := OBSERVATION_SPACES[name](), 1)
            expert_of(server, seen)(observation)
            np.testing.assert_equal(
                server.messages[-1], observation if name == "camera" else {"observation": observation}
            )


def test_a_chunk_is_a_plan_up_to_its_first_nan_and_one_action_is_not():
    chunk = np.float32([[1, 2], [3, 4], [np.nan, 0], [5, 6]])
    replies = chunk, chunk[:1], chunk[0], [[1, 2]], chunk[2:]
    with replying(*({"actions": each, "server_timing": {"infer_ms": 3.0}} for each in replies)) as server:
        expert = expert_of(server)
        assert isinstance(plan := expert(STATE), Plan) and plan.actions.tolist() == [[1, 2], [3, 4]]
        assert [expert(STATE).tolist() for _ in range(3)] == [[1, 2]] * 3
        with pytest.raises(ServerFailure, match="NaN"):
            expert(STATE)


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        ({"actions": np.zeros((10, 32))}, r"shape \(10, 32\).*needs \(steps, 2\).*cut them on the server"),
        ({"actions": np.zeros((2, 1))}, r"needs \(steps, 2\)"),
        ({"actions": np.zeros((0, 2))}, r"needs \(steps, 2\)"),
        ({"actions": [[1, 2], [3]]}, "rows differ in length"),
        ({"actions": np.zeros((3_000_000, 2), np.uint8)}, "3,000,000 steps, and the limit is 10,000"),
        ({"actions": [[1, 2]] * 10_001}, "at most 10,000 steps"),
        ({"action": np.zeros((1, 2))}, "no key 'actions'"),
        ({"actions": {b"__ndarray__": True, b"dtype": "|O", b"shape": [1], b"data": bytes(8)}}, "dtype '.O'"),
        (pickle.dumps(GOOD), "speaks openpi's protocol"),
        (GOOD | {"video": np.broadcast_to(np.uint8(0), 2**24)}, "more than 16 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_reply_stops_the_run_with_its_remedy(reply, words):
    with replying(reply) as server, pytest.raises(AdapMenError, match=words):
        expert_of(server)(STATE)


@pytest.mark.parametrize("name", EXPANDING)
def test_a_reply_that_would_expand_is_refused(name):
    server = replying(msgpack_numpy.packb({"actions": EXPANDING[name]}))
    with server, within_memory(20), pytest.raises(AdapMenError, match=r"is refused|needs \(steps, 2\)"):
        expert_of(server)(STATE)


def test_a_chunk_at_the_limit_is_a_plan():
    with replying({"actions": np.ones((10_000, 2))}) as server:
        assert len(expert_of(server)(STATE).actions) == 10_000


class Repeating(OpenpiServer):
    """Echoes the observation after a pause, and sends its fourth reply twice: at once, or after the next request."""

    def __init__(self, is_late, **options):
        super().__init__(self._replies, **options)
        self._is_late, self._of_connection = is_late, threading.local()

    def _replies(self, message):
        yield from vars(self._of_connection).pop("late", ())
        time.sleep(0.02)
        reply = {"actions": message["observation"][:2]} | {key: message[key] for key in message.keys() & {REQUEST}}
        yield reply
        if len(self.messages) == 4 and self._is_late:
            self._of_connection.late = [reply]
        elif len(self.messages) == 4:
            yield reply


@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize("metadata", [{}, {REQUEST: True}, {REQUEST: True, "memory": True}], ids=str)
def test_a_duplicate_changes_no_answer(metadata, is_late):
    with Repeating(is_late, metadata=metadata) as server:
        expert = expert_of(server)
        assert [expert(STATE + step)[0] for step in range(8)] == list(range(8))
    assert (len(server.messages), len(server.connections)) == (8, 1 if metadata else 8)


@pytest.mark.parametrize("is_late", [False, True])
def test_a_duplicate_from_a_server_with_memory_and_no_numbers_stops_the_run_before_a_wrong_answer(is_late):
    with Repeating(is_late, metadata={"memory": True}) as server:
        expert = expert_of(server)
        assert [expert(STATE + step)[0] for step in range(4)] == list(range(4))
        with pytest.raises(AdapMenError, match="more replies than it got requests"):
            expert(STATE + 4)


def test_of_two_different_replies_to_one_request_neither_is_taken():
    class Hasty(OpenpiServer):
        def _converse(self, connection):
            self.connections.append(connection)
            connection.send(msgpack_numpy.packb({}))
            connection.recv()
            frames = [msgpack_numpy.packb({"actions": [each, each]}) for each in (len(self.connections), 2)]
            connection.socket.sendall(b"".join(bytes([0x82, len(frame)]) + frame for frame in frames))
            with contextlib.suppress(ConnectionClosed):
                connection.recv()

    with Hasty() as server:
        expert = expert_of(server)
        with pytest.raises(ServerFailure, match="more replies than it got requests"):
            expert(STATE)
        assert expert(STATE).tolist() == [2, 2]


def test_a_server_that_promises_numbers_must_send_them():
    with replying(GOOD, metadata={REQUEST: True}) as server, pytest.raises(AdapMenError, match="copy that key"):
        expert_of(server)(STATE)


@pytest.mark.parametrize("metadata", [{}, {"memory": True}], ids=str)
def test_a_restart_between_two_queries_costs_none(metadata):
    with OpenpiServer(lambda _: GOOD, metadata=metadata) as server:
        (expert := expert_of(server))(STATE)
        (restart := threading.Thread(target=server._restart)).start()
        time.sleep(0.15)
        if metadata:  # Its memory is gone, so it can answer again only in a new episode.
            expert.reset()
        assert expert(STATE).tolist() == [1, 1] and len(server.messages) == 2
        restart.join()


def test_an_observation_that_the_server_finds_too_large_is_named(monkeypatch):
    monkeypatch.setattr(student_server, "MOST_MESSAGE_BYTES", 10)
    with served(STORED / "run-2-budget") as address, pytest.raises(AdapMenError, match="observation too large"):
        PolicyServer(address).bind(SEEN, WHEELS)(STATE)


def test_an_error_a_hang_up_or_a_silence_costs_one_query_and_two_silences_stop_the_run(monkeypatch):
    monkeypatch.setattr(server_connection, "REPLY_SECONDS", 0.3)
    with replying("CUDA is out of memory", GOOD, HANG_UP, SILENCE, GOOD, SILENCE, SILENCE) as server:
        expert = expert_of(server)
        for words in ("says: CUDA is out of memory", None, "closed the connection", "no reply", None, "no reply"):
            if words:
                with pytest.raises(ServerFailure, match=words):
                    expert(STATE)
            else:
                assert expert(STATE).tolist() == [1, 1]
        with pytest.raises(AdapMenError, match="twice in a row"):
            expert(STATE)


def test_a_server_that_stops_reading_cannot_hold_up_a_large_observation(monkeypatch):
    monkeypatch.setattr(server_connection, "REPLY_SECONDS", 0.3)
    released, seen = threading.Event(), spaces.Box(0, 255, (2**25,), np.uint8)

    class Deaf(OpenpiServer):
        def _converse(self, connection):
            connection.send(msgpack_numpy.packb({}))
            with connection.protocol_mutex:
                released.wait()

    with Deaf() as server:
        try:
            with pytest.raises(ServerFailure, match="no reply"):
                expert_of(server, seen)(seen.low)
        finally:
            released.set()


def test_the_wait_for_a_server_that_is_gone_has_an_end(monkeypatch):
    monkeypatch.setattr(server_connection, "RESTART_SECONDS", 0.2)
    with OpenpiServer(lambda _: GOOD) as server:
        (expert := expert_of(server))(STATE)
    with pytest.raises(AdapMenError, match=r"has not come back in 0\.2 s: Connection refused\. Start it again"):
        expert(STATE)


def test_a_port_with_no_policy_server_is_reported_at_the_start(adapmen, monkeypatch):
    monkeypatch.setattr(server_connection, "OPEN_SECONDS", 0.2)
    with closed_port() as closed, socket.create_server(("127.0.0.1", 0)) as mute:
        for port, words in ((closed, "Connection refused"), (mute.getsockname()[1], "it sent no metadata")):
            code, _, errors = adapmen("train", "cartpole", f"expert=ws://127.0.0.1:{port}", "--out", "run")
            assert code == 1 and f"No policy server answers at ws://127.0.0.1:{port}: {words}" in errors
            assert not Path("run").exists()


def test_the_key_is_sent_and_never_shown(monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    caplog.set_level(logging.CRITICAL, "websockets.server")
    caplog.handler.setLevel(logging.DEBUG)
    with replying(GOOD, f"{KEY} has no credit left\x1b[2J", key=KEY) as server:
        for key, words in (("", "wants an API key"), (f"{KEY}2", "refuses the API key"), (f"{KEY}\nx", "line break")):
            monkeypatch.setenv(KEY_VARIABLE, key)
            with pytest.raises(AdapMenError, match=words) as caught:
                expert_of(server)
            assert KEY not in full_traceback(caught.value)
        monkeypatch.setenv(KEY_VARIABLE, f"{KEY}\n")
        (expert := expert_of(server))(STATE)
        with pytest.raises(ServerFailure, match=r"says: \[the key\] has no credit left \[2J"):
            expert(STATE)
    assert KEY not in caplog.text


def test_a_redirect_is_not_followed():
    class Redirecting(OpenpiServer):
        def _admit(self, connection, request):
            response = connection.respond(307, "")
            response.headers["Location"] = other.address
            return response

    with OpenpiServer() as other, Redirecting() as server, pytest.raises(AdapMenError, match=r"redirect|307"):
        expert_of(server)
    assert not other.connections


def test_ipv6_works_at_both_ends():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6")
    with served(STORED / "run-2-budget", "::1") as address:
        assert address.startswith("ws://[::1]:")
        assert PolicyServer(address).bind(SEEN, spaces.Discrete(2))(STATE) in (0, 1)


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
def test_wss_checks_the_certificate(tmp_path, monkeypatch):
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key -out certificate"
    subject = "-subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(f"{request} {subject}".split(), cwd=tmp_path, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "certificate", tmp_path / "key")
    with OpenpiServer() as plain, pytest.raises(AdapMenError, match="may need ws://"):
        PolicyServer(f"wss://127.0.0.1:{plain.port}").bind(SEEN, WHEELS)
    with OpenpiServer(lambda _: GOOD, ssl=context) as server:
        with pytest.raises(AdapMenError, match=r"not trusted.*SSL_CERT_FILE"):
            expert_of(server)
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "certificate"))
        expert = expert_of(server)
        assert [expert(STATE).tolist() for _ in range(2)] == [[1, 1]] * 2


def test_each_copy_of_an_expert_with_memory_has_its_own_and_is_reset():
    student = load_student(run := STORED / "run-2-memory")
    episode = draws_from(student.observation_space, 20)
    wanted = [student(observation) for observation in episode]
    with served(run) as address:
        first = PolicyServer(address).bind(student.observation_space, student.action_space)
        first(episode[-1])
        second = copy.deepcopy(first)
        for _ in range(2):
            first.reset(), second.reset()
            np.testing.assert_equal(
                [(first(each), second(each)) for each in episode], [(each, each) for each in wanted]
            )


def test_reset_is_sent_once_and_a_lost_memory_gives_no_answer_until_the_next_episode():
    with replying(GOOD, GOOD, GOOD, HANG_UP, GOOD, GOOD, metadata={"memory": True}) as server:
        expert = expert_of(server)
        expert(STATE), expert(STATE), expert.reset(), expert(STATE)
        assert [message.get("reset") for message in server.messages] == [True, None, True]
        with pytest.raises(ServerFailure):
            expert(STATE)
        for _ in range(2):
            with pytest.raises(ServerFailure, match="until the next episode"):
                expert(STATE)
        expert.reset()
        assert expert(STATE).tolist() == [1, 1] and len(server.messages) == 6
        with pytest.raises(AdapMenError, match="Rename that key"):
            expert_of(server, spaces.Dict({"reset": SEEN}))


def test_a_connection_ends_with_its_expert():
    with OpenpiServer(lambda _: GOOD, metadata={"memory": True}) as server:
        expert_of(server)(STATE)
        gc.collect(0)
        (thread := server.connections[0].recv_events_thread).join(10)
        assert not thread.is_alive()


@pytest.mark.slow
@pytest.mark.parametrize("words", [["envs_per_actor=2"], ["actors=1"]], ids=" ".join)
def test_a_restart_in_mid_run_costs_only_the_query_in_hand_and_the_key_is_stored_nowhere(adapmen, monkeypatch, words):
    monkeypatch.setenv(KEY_VARIABLE, KEY)
    with OpenpiServer(key=KEY, restart_at=[15, 45]) as server:
        summary, printed = train(adapmen, server, "query_budget=60", *words)
    assert server.restarts == 2
    assert (summary["expert_queries"], summary["failed_queries"]) == (60, 2)
    assert server.answers == len(read_labels(Path("run"))["action"]) == 58
    assert not any(summary.get(key) for key in ("lost_queries", "expert_test_queries"))
    assert KEY not in printed
    assert not [file for file in Path("run").rglob("*") if file.is_file() and KEY.encode() in file.read_bytes()]


@pytest.mark.slow
@pytest.mark.parametrize("words", [["actors=0"], ["actors=2"], ["actors=1", "expert_actors=2"]], ids=" ".join)
def test_a_server_that_drops_connections_computes_no_more_than_the_budget(adapmen, words):
    server = OpenpiServer(lambda message: balance(message) if len(server.messages) % 3 == 1 else HANG_UP)
    with server:
        summary, _ = train(adapmen, server, "query_budget=60", "expert_failures=1", *words)
    assert len(server.messages) == summary["expert_queries"] == 60
    assert (summary["failed_queries"], len(read_labels(Path("run"))["action"])) == (40, 20)


@pytest.mark.slow
def test_a_student_learns_from_a_server_that_now_and_then_fails(adapmen):
    server = OpenpiServer(lambda message: "The solver diverged" if server.answers % 50 == 49 else balance(message))
    with server:
        summary, printed = train(adapmen, server, "steps=1000", "learner.updates=40", "eval.max_steps=200")
    assert summary["student"]["return"] >= 150 and "says: The solver diverged" in printed
    assert (summary["expert_queries"], summary["failed_queries"]) == (server.answers, server.answers // 50)


@pytest.mark.parametrize(("actions", "action"), [("discrete", [1]), ("dict", [1, 3, 5]), ("unbounded", [2, 2])])
def test_a_chunk_of_any_kind_of_action_reaches_the_loop_as_a_plan(actions, action):
    with OpenpiServer(lambda _: {"actions": np.float32([action] * 8)}) as server:
        env, settings = Spaces(SEEN, ACTION_SPACES[actions]()), settings_of(expert=server.address)
        (plan,) = find_expert(settings).load(make_task(settings), env).ask(Query(STATE[None])).plans
    assert plan.actions.reshape(8, -1).tolist() == [action] * 8


@pytest.mark.slow
def test_a_server_plays_test_episodes_only_if_asked_and_they_are_never_reused(adapmen, tmp_path):
    def queries_of(*words):
        before, (code, _, errors) = server.answers, adapmen(*words)
        assert code == 0, errors
        return server.answers - before

    with OpenpiServer() as server:
        train(adapmen, server, "query_budget=40", "eval.clip=true")
        assert server.answers == 40 and not Path("run/clip.webp").exists()
        assert queries_of("evaluate", "run") == 0
        assert queries_of("resume", "run", "steps=600", "query_budget=50") == 10
        assert json.loads(adapmen("evaluate", "run", "expert=cartpole", "--json")[1])["expert"]["return"] == 20
        assert queries_of("resume", "run", "steps=700", "eval.expert=true", "eval.clip=false") == 40
        assert queries_of("evaluate", "run") == 40
        local = [STORED / "run-2-expert-test", f"expert={server.address}", "eval.episodes=1", "eval.max_steps=5"]
        assert (queries_of("evaluate", *local), queries_of("evaluate", *local, "eval.expert=true")) == (0, 5)


def test_training_gives_each_environment_copy_a_connection_and_resets_it_with_each_episode():
    task = {"env": "toys:Guess-v0", "envs_per_actor": 2, "steps": 200, "learner.updates": 1}
    server = OpenpiServer(lambda _: {"actions": np.ones((1, 1))}, metadata={"memory": True})
    with server, trained(expert=server.address, **task):
        assert len(server.connections) >= 2
        assert [index for index, each in enumerate(server.messages) if "reset" in each] == [
            first + copy for first in range(0, 200, 20) for copy in (0, 1)
        ]
