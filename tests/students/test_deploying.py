"""The C export and the unfamiliarity score, each against `load_student`."""

import ctypes
import pickle
import re
import subprocess
from pathlib import Path

import gymnasium
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from toys import ACTION_SPACES, OBSERVATION_SPACES, draws_from, numbers_in

from adapmen_ray import AdapMenError, load_student
from adapmen_ray.runs.student_file import write_student
from adapmen_ray.spaces.layout import Layout
from adapmen_ray.students.architecture import Architecture, StudentModel
from adapmen_ray.students.familiar import Familiar
from adapmen_ray.students.torch_student import build_network
from adapmen_ray.students.tracing import graph_of

TESTS = Path(__file__).parents[1]
ACTIONS = {name: make() for name, make in ACTION_SPACES.items() if name != "text"}
ACTIONS["integers"] = spaces.Box(-5, 5, (2,), np.int64)
VECTOR = spaces.Box(-1, 1, (4,))
NETWORKS = {
    "plain": {},
    "gru": {"memory": "gru", "memory_size": 8, "last_action": True},
    "window": {"memory": 3, "last_action": True},
}


def save_student(folder, seen, actions, **options):
    torch.manual_seed(0)
    architecture = Architecture(seen, actions, (16, 8), **options)
    network, layout = build_network(architecture), architecture.input_layout
    with torch.no_grad():
        for weight in network.parameters():  # So that the actions differ from step to step.
            weight.mul_(3 if weight.ndim > 1 else 1)
        for name, buffer in network.named_buffers():
            if buffer.is_floating_point() and not name.endswith("est"):
                buffer.add_(0.2 * torch.rand_like(buffer))
    familiar = Familiar.fitted_to(layout.encode(layout.stack(draws_from(seen, 300))), layout)
    write_student(folder, StudentModel(architecture, graph_of(network, architecture), network.weights(), familiar))
    return load_student(folder)


class Compiled:
    def __init__(self, adapmen, run, *switches):
        code, _, errors = adapmen("export", run, "--out", "student.c", *switches)
        assert code == 0, errors
        flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O1", "-fPIC", "-fno-stack-protector"]
        subprocess.run(["cc", *flags, "-c", "student.c"], check=True)
        subprocess.run(["cc", "-shared", "student.o", "-lm", "-o", "student.so"], check=True)
        needed = subprocess.check_output(["nm", "-u", "student.o"], text=True).split()[1::2]
        assert all(name.endswith("f") or name.startswith(("mem", "_GLOBAL")) for name in needed), needed
        self.library = ctypes.CDLL(str(Path("student.so").absolute()))
        if "--unfamiliarity" in switches:
            self.library.student_unfamiliarity.restype = ctypes.c_float
        self.sizes = {name: int(size) for name, size in re.findall(r"(\w+)_SIZE (\d+)", Path("student.h").read_text())}
        self.state = np.zeros(self.sizes.get("STUDENT_STATE", 0), np.float32)

    def act(self, observation, mask=None):
        action, observation = np.zeros(self.sizes["STUDENT_ACTION"], np.float32), np.float32(observation)
        assert observation.size == self.sizes["STUDENT_OBSERVATION"]
        arguments = [observation, action, *([self.state] if len(self.state) else []), *([] if mask is None else [mask])]
        self.library.student_act(*(each.ctypes for each in arguments))
        return action


def assert_c_agrees(compiled, student, masks=None):
    actions = []
    for step, observation in enumerate(draws_from(student.observation_space, 60)):
        if step == 40:
            student.reset()
            compiled.state[:] = 0
        mask = None if masks is None else masks[step]
        actions.append(compiled.act(spaces.flatten(student.observation_space, observation), mask))
        np.testing.assert_allclose(actions[-1], numbers_in(student(observation, mask)), rtol=1e-5, atol=1e-4)
    assert np.ptp(actions, axis=0).any()


@pytest.mark.parametrize("network", NETWORKS.values(), ids=NETWORKS)
@pytest.mark.parametrize("actions", ACTIONS.values(), ids=ACTIONS)
def test_c_acts_as_the_student_does(adapmen, tmp_path, actions, network):
    student = save_student(tmp_path, VECTOR, actions, **network)
    assert_c_agrees(Compiled(adapmen, tmp_path), student)


@pytest.mark.parametrize(
    ("seen", "options"),
    [
        (spaces.Dict({"*/ ??/\n#error": VECTOR, "gear": spaces.Discrete(3)}), {"phase_inputs": True}),
        (spaces.Box(-1, 1, (2, 3)), {"scale_actions": True, "batch_norm": True}),
        (VECTOR, {"module": f"{TESTS.parent}/examples/own_network.py:ResidualNetwork"}),
    ],
)
def test_c_has_every_kind_of_vector_network(adapmen, tmp_path, seen, options):
    student = save_student(tmp_path, seen, ACTIONS["unbounded"], **options)
    assert_c_agrees(Compiled(adapmen, tmp_path), student)


def test_c_keeps_to_masks_and_remembers_the_action_that_it_took(adapmen, tmp_path):
    student = save_student(tmp_path, VECTOR, ACTIONS["discrete"], **NETWORKS["gru"])
    masks = 1 - np.eye(3, dtype=np.uint8)[np.random.default_rng(0).integers(3, size=60)]
    assert_c_agrees(Compiled(adapmen, tmp_path, "--action-mask"), student, masks)


def test_a_trained_student_drives_whole_episodes_in_c_and_knows_a_wrong_unit(adapmen, cartpole_run):
    student, compiled = load_student(cartpole_run), Compiled(adapmen, cartpole_run, "--unfamiliarity")
    env, seen = gymnasium.make("CartPole-v1"), []
    observation, is_over = env.reset(seed=0)[0], False
    while not is_over:
        action = int(compiled.act(observation)[0])
        assert action == student(observation)
        observation, _, terminated, truncated, _ = env.step(action)
        is_over, seen = terminated or truncated, [*seen, observation]
    seen = np.array(seen)
    wrong = seen * np.float32([1, 1, 1, 100])
    assert len(seen) == 500 and np.mean(student.unfamiliarity(seen) > 1) < 0.05
    assert np.mean(student.unfamiliarity(wrong) > 1) > 0.8
    for each in (seen[9], wrong[9], np.float32([0, np.nan, 0, 0]), np.float32([np.inf, 0, 0, 0])):
        assert compiled.library.student_unfamiliarity(each.ctypes) == pytest.approx(student.unfamiliarity(each), 1e-3)


@pytest.mark.parametrize("seen", ["matrix", "dict", "image", "camera", "wide"])
def test_the_score_travels_with_a_pickle_and_with_onnx(adapmen, tmp_path, seen):
    space = spaces.Box(-1, 1, (600,)) if seen == "wide" else OBSERVATION_SPACES[seen]()
    student = pickle.loads(pickle.dumps(save_student(tmp_path, space, ACTIONS["box"])))
    assert adapmen("export", tmp_path, "--unfamiliarity")[0] == 0
    layout, session = Layout(space), onnxruntime.InferenceSession(tmp_path / "student.onnx")
    batch = layout.stack(draws_from(space, 5))
    columns = zip(session.get_inputs(), layout.encode(batch).values(), strict=True)
    feed = {each.name: values.reshape(5, *each.shape[1:]) for each, values in columns}
    scores = student.unfamiliarity(batch)
    np.testing.assert_allclose(session.run(["unfamiliarity"], feed)[0], scores, rtol=1e-3)
    assert (scores < 1).all() and student.unfamiliarity(draws_from(space, 1)[0]) == pytest.approx(scores[0], 1e-3)


def test_a_nan_or_a_dark_camera_is_unfamiliar(tmp_path):
    space = OBSERVATION_SPACES["camera"]()
    student, (usual,) = save_student(tmp_path, space, ACTIONS["box"]), draws_from(space, 1)
    assert student.unfamiliarity(usual | {"camera": 0 * usual["camera"]}) > 1
    assert all(student.unfamiliarity(usual | {key: np.nan * usual[key]}) == np.inf for key in space)


def test_two_swapped_inputs_are_unfamiliar_although_each_is_in_its_range():
    layout, line = Layout(spaces.Box(-9, 9, (3,))), np.random.default_rng(0).uniform(-1, 1, (500, 1))
    familiar = Familiar.fitted_to({"observation": line * [1, -1, 1]}, layout)
    scores = familiar.unfamiliarity({"observation": np.array([[0.5, -0.5, 0.5], [-0.5, 0.5, 0.5]])}, layout)
    assert scores[0] < 1 < scores[1]


def test_an_older_student_says_that_it_has_no_score_and_a_stored_score_stays(adapmen):
    with pytest.raises(AdapMenError, match="no unfamiliarity score"):
        load_student(TESTS / "stored/run-1").unfamiliarity(np.zeros(4))
    assert (
        "no unfamiliarity score" in adapmen("export", TESTS / "stored/run-1", "--unfamiliarity", "--out", "a.onnx")[2]
    )
    student = load_student(TESTS / "stored/run-3-verdict")
    assert student.unfamiliarity([0.0]) < 1 < student.unfamiliarity([9.0])


def test_the_suffix_chooses_the_format(adapmen, tmp_path):
    save_student(tmp_path, VECTOR, ACTIONS["box"])
    assert adapmen("export", tmp_path, "--out", "arm.h")[0] == 0
    assert "student_act" in Path("arm.h").read_text() and '#include "arm.h"' in Path("arm.c").read_text()
    assert ["is an ONNX file" in adapmen("export", tmp_path, "--out", name)[2] for name in ("a.pt", "a.onnx")] == [1, 0]
    save_student(tmp_path, OBSERVATION_SPACES["image"](), ACTIONS["box"])
    assert "sees images" in adapmen("export", tmp_path, "--out", "eye.c")[2] and not list(tmp_path.glob("eye.*"))
