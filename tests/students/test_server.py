"""The real openpi-client gets `load_student`'s actions from `adapmen serve`."""

import http.client
import re
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium import spaces
from openpi_client import msgpack_numpy
from openpi_client.action_chunk_broker import ActionChunkBroker
from openpi_client.websocket_client_policy import WebsocketClientPolicy
from policy_servers import EXPANDING, served, within_memory
from toys import ACTION_SPACES, OBSERVATION_SPACES, draws_from, numbers_in
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from adapmen_ray import AdapMenError, load_student
from adapmen_ray.experts.policy_server import PolicyServer
from adapmen_ray.runs.student_file import write_student
from adapmen_ray.spaces.server_key import KEY_VARIABLE
from adapmen_ray.students import server
from adapmen_ray.students.architecture import Architecture, StudentModel
from adapmen_ray.students.student import Student
from adapmen_ray.students.torch_student import build_network
from adapmen_ray.students.tracing import graph_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:openpi_client")

STORED = Path(__file__).parents[1] / "stored"
CARTPOLE, WITH_MEMORY = STORED / "run-2-budget", STORED / "run-2-memory"
KEY, STATE = "s3cret-Key", {"observation": np.zeros(4)}


@pytest.fixture(autouse=True)
def no_proxy_or_key(monkeypatch):
    monkeypatch.delenv(KEY_VARIABLE, raising=False)
    monkeypatch.setenv("no_proxy", "*")  # The clients of these tests would use one.


def untrained(folder, observation_space, action_space, **options):
    torch.manual_seed(0)
    architecture = Architecture(observation_space, action_space, (16,), **options)
    network = build_network(architecture)
    write_student(folder, StudentModel(architecture, graph_of(network, architecture), network.weights()))
    return load_student(folder)


def message_of(observation):
    return observation if isinstance(observation, dict) else {"observation": observation}


@pytest.mark.parametrize(
    ("observations", "actions", "keys"),
    [
        *(("box", actions, None) for actions in ("discrete", "box", "unbounded", "multi", "binary", "dict", "tuple")),
        *((observations, "box", None) for observations in ("matrix", "discrete", "dict", "image", "camera", "pair")),
        ("camera", "box", ("angle",)),
        ("pair", "box", ("0",)),
    ],
)
def test_openpis_client_and_ours_get_the_actions_of_load_student(tmp_path, observations, actions, keys):
    seen, action_space = OBSERVATION_SPACES[observations](), ACTION_SPACES[actions]()
    student = untrained(tmp_path, seen, action_space, keys=keys)
    with served(tmp_path) as address:
        theirs, ours = WebsocketClientPolicy(address), PolicyServer(address).bind(seen, action_space)
        assert theirs.get_server_metadata()["memory"] is False
        assert not hasattr(ours, "reset")
        for observation in draws_from(seen):
            wanted = numbers_in(student(observation))
            reply = theirs.infer(message_of(observation) | {"prompt": "pick it up", "names": np.array(["a", "b"])})
            np.testing.assert_array_equal(reply["actions"], wanted[None])
            np.testing.assert_array_equal(numbers_in(action := ours(observation)), wanted)
            assert action_space.contains(action)


def test_each_connection_has_its_own_memory_which_reset_clears(tmp_path):
    seen = OBSERVATION_SPACES["box"]()
    student = untrained(tmp_path, seen, ACTION_SPACES["box"](), memory="gru", last_action=True)
    episode = draws_from(seen)
    wanted = [student(observation) for observation in episode]
    with served(tmp_path) as address:
        first, second = (ActionChunkBroker(WebsocketClientPolicy(address), 1) for _ in range(2))
        for observation, action in zip(episode, wanted, strict=True):
            for client in (first, second):
                np.testing.assert_array_equal(client.infer({"observation": observation})["actions"], action)
        assert (first.infer({"observation": episode[0], "reset": False})["actions"] != wanted[0]).any()
        for step, observation in enumerate(episode):
            reply = first.infer({"observation": observation, "reset": np.bool_(step == 0)})
            np.testing.assert_array_equal(reply["actions"], wanted[step])


def test_a_mask_is_obeyed_unless_it_is_a_key_of_the_observation(tmp_path):
    with served(CARTPOLE) as address:
        client = WebsocketClientPolicy(address)
        for allowed in (0, 1):
            reply = client.infer({"observation": [0.0] * 4, "action_mask": np.arange(2) == allowed})
            assert reply["actions"].tolist() == [[allowed]]
    seen = spaces.Dict({"action_mask": spaces.MultiBinary(3), "x": spaces.Box(-1, 1, (2,))})
    student = untrained(tmp_path, seen, spaces.Discrete(3))
    with served(tmp_path) as address:
        client = WebsocketClientPolicy(address)
        assert all(client.infer(each)["actions"] == student(each) for each in draws_from(seen, 20))


def test_a_mistake_gets_a_text_frame_and_the_connection_goes_on(tmp_path):
    untrained(tmp_path, OBSERVATION_SPACES["dict"](), spaces.Discrete(3))
    good = {"a": np.zeros(2), "b": 1}
    mistakes = {
        "binary frame": "hello",
        "not valid msgpack": b"\xc1",
        "dtype '|O'": {"a": {b"__ndarray__": True, b"dtype": "|O", b"shape": [1], b"data": bytes(8)}},
        "needs 'b'": {"a": np.zeros(2)},
        "shape (3,). Send it as Box(2,)": good | {"a": np.zeros(3)},
        "NaN": good | {"a": np.array([0, np.nan])},
        "other than numbers": good | {"a": "up"},
        "value of Discrete(3)": good | {"b": -1},
        "Give 3 flags": good | {"action_mask": [True]},
    }
    with served(tmp_path) as address, connect(address) as client:
        client.recv()
        for words, frame in mistakes.items():
            client.send(msgpack_numpy.packb(frame) if isinstance(frame, dict) else frame)
            assert words in client.recv()
        client.send(msgpack_numpy.packb(good))
        assert msgpack_numpy.unpackb(client.recv())["actions"].shape == (1, 1)


def test_an_error_of_the_student_itself_reaches_the_client_and_the_connection_goes_on(monkeypatch):
    def refuse(*_):
        raise AdapMenError("The observation is not finite.")

    with served(CARTPOLE) as address:
        client = WebsocketClientPolicy(address)
        with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="The observation is not finite"):
            patch.setattr(Student, "__call__", refuse)
            client.infer(STATE)
        assert "actions" in client.infer(STATE)


@pytest.mark.parametrize("name", EXPANDING)
def test_a_value_that_would_expand_is_refused_under_any_key(tmp_path, name):
    seen = spaces.Dict({"box": spaces.Box(-1, 1, (2,)), "choice": spaces.Discrete(3), "text": spaces.Text(9)})
    untrained(tmp_path, seen, spaces.Discrete(3), memory="gru")
    good = {"box": [0, 0], "choice": 1, "text": "go", "reset": True, "action_mask": [1, 1, 0]}
    with served(tmp_path) as address, connect(address) as client:
        client.recv()
        for key in good:
            frame = msgpack_numpy.packb(good | {key: EXPANDING[name]})
            with within_memory(20):
                client.send(frame)
                assert re.search(f"^'{key}' |more than 250,000 values", client.recv())
        client.send(msgpack_numpy.packb(good | {"text": "\ufdfa" * 10_001}))  # Its normal form is 18 times as long.
        assert "at most 10,000 characters" in client.recv()
        client.send(msgpack_numpy.packb(good))
        assert "actions" in msgpack_numpy.unpackb(client.recv())


def test_a_slow_message_holds_up_no_other_client(monkeypatch):
    begun, released, reply_to = threading.Event(), threading.Event(), server._reply_to

    def slowly(frame, *more):
        if frame == b"slow":
            begun.set()
            released.wait(10)
        return reply_to(frame, *more)

    monkeypatch.setattr(server, "_reply_to", slowly)
    with served(CARTPOLE) as address, connect(address) as slow:
        slow.recv(), slow.send(b"slow"), begun.wait(10)
        assert "actions" in WebsocketClientPolicy(address).infer(STATE)
        with pytest.raises(TimeoutError):
            slow.recv(0)
        released.set()


@pytest.mark.parametrize("origin", ["https://example.com", "null", "http://{host}", ""])
def test_a_web_page_is_refused(origin):
    with served(CARTPOLE) as address, pytest.raises(InvalidStatus, match="403"):
        connect(address, origin=origin.format(host=address.removeprefix("ws://")))


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "0"])
def test_another_host_than_loopback_needs_a_key(adapmen, monkeypatch, host):
    monkeypatch.setenv(KEY_VARIABLE, " ")
    code, _, errors = adapmen("serve", CARTPOLE, "--host", host, "--port", 0)
    assert code == 1 and "needs a key" in errors and KEY_VARIABLE in errors


@pytest.mark.parametrize("host", ["localhost", "0.0.0.0"])
def test_a_key_admits_openpis_client_and_ours_and_nobody_else(monkeypatch, host):
    monkeypatch.setenv(KEY_VARIABLE, KEY)
    with served(CARTPOLE, host) as address:
        port = int(address.rpartition(":")[2])
        for wrong in (None, KEY[:-1], f"{KEY}2", "cl\xe9"):
            with pytest.raises(InvalidStatus, match="401"):
                WebsocketClientPolicy("127.0.0.1", port, api_key=wrong)
        wanted = WebsocketClientPolicy("127.0.0.1", port, api_key=KEY).infer(STATE)["actions"]
        ours = PolicyServer(f"ws://127.0.0.1:{port}").bind(spaces.Box(-1, 1, (4,)), spaces.Discrete(2))
        assert ours(STATE["observation"]) == wanted
        (health := http.client.HTTPConnection("127.0.0.1", port)).request("GET", "/healthz")
        assert health.getresponse().status == 200


def test_too_large_a_message_ends_only_its_own_connection(monkeypatch):
    monkeypatch.setattr(server, "MOST_MESSAGE_BYTES", 1000)
    with served(CARTPOLE) as address:
        first, second = WebsocketClientPolicy(address), WebsocketClientPolicy(address)
        with pytest.raises(ConnectionClosed, match="too big"):
            first.infer({"observation": np.zeros(1000)})
        assert "actions" in second.infer({"observation": np.zeros(4)})


def test_a_port_in_use_and_other_bad_input_are_named(adapmen):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        code, _, errors = adapmen("serve", CARTPOLE, "--port", port := holder.getsockname()[1])
    assert code == 1 and f"Port {port} is in use on 127.0.0.1. Choose another --port" in errors
    assert "There is no port 70000" in adapmen("serve", CARTPOLE, "--port", 70000)[2]
    assert "There is no student" in adapmen("serve", "nowhere")[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stop", "path"), [(signal.SIGINT, WITH_MEMORY), (signal.SIGTERM, CARTPOLE / "student.safetensors")]
)
def test_the_command_serves_on_loopback_and_stops_cleanly(stop, path):
    command, student = [sys.executable, "-m", "adapmen_ray", "serve", path, "--port", "0"], load_student(path)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            port = int(re.search(r"at ws://127\.0\.0\.1:(\d+)", process.stdout.readline())[1])
            (health := http.client.HTTPConnection("127.0.0.1", port)).request("GET", "/healthz")
            assert health.getresponse().status == 200
            socket.create_connection(("127.0.0.1", port)).close()
            client = WebsocketClientPolicy("127.0.0.1", port)
            for observation in draws_from(student.observation_space):
                actions = client.infer(message_of(observation))["actions"]
                np.testing.assert_array_equal(actions, numbers_in(student(observation))[None])
            process.send_signal(stop)
            assert (process.wait(20), process.stderr.read()) == (0, "")
        finally:
            process.kill()
