"""The C export, the unfamiliarity score, and what each deployed form does with a bad observation."""

import ctypes
import pickle
import re
import subprocess
from pathlib import Path

import gymnasium
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
import tree
from gymnasium import spaces
from toys import ACTION_SPACES, OBSERVATION_SPACES, draws_from, numbers_in

from adapmen_ray import AdapMenError, load_student
from adapmen_ray.runs.c_program import CProgram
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
    def __init__(self, adapmen, run, *switches, options=()):
        code, _, errors = adapmen("export", run, "--out", "student.c", *switches)
        assert code == 0, errors
        flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-O1", "-fPIC", "-fno-stack-protector"]
        subprocess.run(["cc", *flags, *options, "-c", "student.c"], check=True)
        subprocess.run(["cc", "-shared", "student.o", "-lm", "-o", "student.so"], check=True)
        needed = subprocess.check_output(["nm", "-u", "student.o"], text=True).split()[1::2]
        assert all(name.endswith("f") or name.startswith(("mem", "_GLOBAL")) for name in needed), needed
        self.library = ctypes.CDLL(str(Path("student.so").absolute()))
        if "--unfamiliarity" in switches:
            self.library.student_unfamiliarity.restype = ctypes.c_float
        self.sizes = {name: int(size) for name, size in re.findall(r"(\w+)_SIZE (\d+)", Path("student.h").read_text())}
        self.state = np.zeros(self.sizes.get("STUDENT_STATE", 0), np.float32)

    def act(self, observation, mask=None):
        action, observation = np.full(self.sizes["STUDENT_ACTION"], 77, np.float32), np.float32(observation)
        assert observation.size == self.sizes["STUDENT_OBSERVATION"]
        arguments = [observation, action, *([self.state] if len(self.state) else []), *([] if mask is None else [mask])]
        self.status = self.library.student_act(*(each.ctypes for each in arguments))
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
        assert compiled.status == 0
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


MIXED = spaces.Dict(
    {
        "gear": spaces.Discrete(3, start=-1),
        "lamps": spaces.MultiBinary(2),
        "pair": spaces.MultiDiscrete([2, 3], start=[0, 5]),
        "speed": spaces.Box(-1, 1, (2,), np.float64),
    }
)
BAD_PARTS = [
    *({"speed": [0, value]} for value in (np.nan, np.inf, -np.inf, 1e300, None)),
    *({"gear": value} for value in (-2, 2, 0.5, np.nan, np.inf)),
    *({"pair": value} for value in ([2, 5], [0, 4], [-1, 6], [0, 8])),
    *({"lamps": value} for value in ([0, 2], [np.nan, 0])),
]
BAD_ROWS = np.float32(
    [  # The gear, the lamps, the pair's two choices, and the speed.
        [1, 0, 0, 0, 1, 1, 0, 0, 1, 0, np.nan, 0],
        [1, 0, 0, 0, 1, 1, 0, 0, 1, 0, 0, np.inf],
        [1, 0, 0, 0, 1, 1, 0, 0, 1, 0, -np.inf, 0],
        [0, 0, 0, 0, 1, 1, 0, 0, 1, 0, 0, 0],
        [1, 1, 0, 0, 1, 1, 0, 0, 1, 0, 0, 0],
        [0.5, 0.5, 0, 0, 1, 1, 0, 0, 1, 0, 0, 0],
        [1, 0, 0, 0, 2, 1, 0, 0, 1, 0, 0, 0],
        [1, 0, 0, 0, 1, 1, 1, 0, 0, 0, 0, 0],
    ]
)
GOOD_ROW = np.float32([1, 0, 0, 0, 1, 1, 0, 0, 1, 0, 0.5, 30])  # A Box's bounds do not count.


def test_python_refuses_a_bad_observation_and_keeps_its_memory(tmp_path):
    student = save_student(tmp_path, MIXED, ACTIONS["box"], **NETWORKS["gru"])
    undisturbed, module, layout = load_student(tmp_path), student.to_torch(), Layout(MIXED)
    for good, part in zip(draws_from(MIXED, len(BAD_PARTS)), BAD_PARTS, strict=True):
        batch = {key: np.array([good[key], (good | part)[key]]) for key in good}
        for act, given in ((student, good | part), (student.act, batch), (module, batch)):
            with pytest.raises(AdapMenError, match=next(iter(part))):
                act(given)
        assert np.isinf(student.unfamiliarity(batch)).tolist() == [False, True]
        assert student.unfamiliarity(good | part) == np.inf
        assert np.array_equal(student(good), undisturbed(good))
    assert student.act(layout.stack([good | {"speed": [5, 5]}])).shape == (1, 2)


@pytest.mark.parametrize("given", [1, 6, -1, 2.5, np.nan, [2, 3]])
def test_a_discrete_observation_must_be_one_choice_of_its_space(tmp_path, given):
    student = save_student(tmp_path, OBSERVATION_SPACES["discrete"](), ACTIONS["discrete"])
    with pytest.raises(ValueError, match=r"outside Discrete|of shape"):
        student(given)
    assert student(5.0) == student(5)


def test_a_frame_with_nan_is_refused_although_the_student_takes_bytes(tmp_path):
    student = save_student(tmp_path, OBSERVATION_SPACES["image"](), ACTIONS["discrete"])
    frames = np.full((1, 24, 24, 3), 100, np.float32)
    assert student.to_torch()(frames).tolist() == student.act(frames).tolist()
    frames[0, 3, 3, 0] = np.nan
    for act in (student.act, student.to_torch()):
        with pytest.raises(AdapMenError, match="NaN"):
            act(frames)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(("seen", "options"), [("image", {}), ("camera", {}), ("camera", {"flatten": True})])
def test_the_torch_module_takes_and_refuses_the_frames_that_the_student_does(tmp_path, seen, options):
    space = OBSERVATION_SPACES[seen]()
    student, batch = save_student(tmp_path, space, ACTIONS["box"], **options), Layout(space).stack(draws_from(space, 3))
    module = student.to_torch().requires_grad_(False)

    def with_frames(change):
        return tree.map_structure(lambda part: torch.tensor(change(part) if part.ndim == 4 else part), batch)

    for change in (lambda frames: frames * 0.9, lambda frames: frames.astype(np.int64), lambda frames: frames * 0.0):
        np.testing.assert_allclose(module(with_frames(change)), student.act(with_frames(change)), atol=1e-5)
    traced = torch.jit.trace(module, (with_frames(lambda frames: frames * 0.9),))
    for change in (lambda frames: frames / 255, lambda frames: frames - 128.0, lambda frames: frames * 2.0):
        for act in (student.act, module):
            with pytest.raises(AdapMenError, match="bytes from 0 to 255"):
                act(with_frames(change))
        assert module.outputs(with_frames(change)).isnan().all() and traced(with_frames(change)).isnan().all()


@pytest.mark.parametrize("options", [[], ["-O3", "-ffast-math"]], ids=str)
def test_c_reports_a_bad_observation_and_writes_nothing(adapmen, tmp_path, options):
    save_student(tmp_path, MIXED, ACTIONS["dict"], **NETWORKS["gru"])
    compiled = Compiled(adapmen, tmp_path, "--unfamiliarity", options=options)
    assert 77 not in compiled.act(GOOD_ROW) and compiled.status == 0
    state = compiled.state.copy()
    for row in BAD_ROWS:
        assert (compiled.act(row) == 77).all() and compiled.status == 1
        assert np.array_equal(compiled.state, state) and compiled.library.student_unfamiliarity(row.ctypes) == np.inf


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning", "ignore:The tensor attr")
@pytest.mark.parametrize("actions", ACTIONS.values(), ids=ACTIONS)
def test_a_graph_marks_the_action_of_a_bad_row_and_keeps_its_memory(adapmen, tmp_path, actions):
    module = save_student(tmp_path, MIXED, actions, **NETWORKS["gru"]).to_torch().requires_grad_(False)
    rows = torch.tensor(np.vstack([GOOD_ROW, BAD_ROWS]))
    good = rows[:1].expand_as(rows)
    state = module(good)[1]
    wanted = tree.flatten(module(good, state))
    for row in rows[1:]:
        with pytest.raises(AdapMenError, match="Row 1"):
            module(torch.stack([rows[0], row]))
    assert adapmen("export", tmp_path)[0] == 0
    feed = {"observation": rows.numpy(), "state": state.numpy()}
    for results in (
        onnxruntime.InferenceSession(tmp_path / "student.onnx").run(None, feed),
        tree.flatten(torch.jit.trace(lambda *given: tuple(tree.flatten(module(*given))), (good, state))(rows, state)),
        tree.flatten(torch.export.export(module, (good.clone(), state)).module()(rows, state)),
    ):
        *parts, next_state = map(np.asarray, results)
        for ours, theirs in zip(results, wanted, strict=True):
            np.testing.assert_allclose(ours[0], theirs[0], atol=1e-4)
        assert all(np.isnan(each[1:]).all() or np.isin(each[1:], [-128, -(2**31)]).all() for each in parts)
        assert np.array_equal(next_state[1:], state[1:])


def student_that_computes(folder, expression, actions=ACTIONS["unbounded"]):
    (folder / "own.py").write_text(
        "import torch\n"
        "class Own(torch.nn.Linear):\n"
        "    def __init__(self, space, outputs): super().__init__(4, outputs)\n"
        f"    def forward(self, x): return super().forward(({expression}).float())\n"
    )
    return save_student(folder, VECTOR, actions, module=f"{folder}/own.py:Own")


def test_a_network_that_overflows_gives_no_action(adapmen, tmp_path):
    student, huge = student_that_computes(tmp_path, "(x * x * x).exp()", ACTIONS["discrete"]), np.full(4, 1e3, "f")
    with pytest.raises(AdapMenError, match="network gives NaN"):
        student(huge)
    compiled = Compiled(adapmen, tmp_path)
    assert compiled.act(huge) == 77 and compiled.status == 1


@pytest.mark.parametrize(
    "expression", ["(9 * x).long()", "(9 * x).int()", "x.double()", "x.relu().bool()", "(9 * x).long() / 2"]
)
def test_c_casts_as_the_student_does(adapmen, tmp_path, expression):
    student = student_that_computes(tmp_path, expression)
    assert_c_agrees(Compiled(adapmen, tmp_path), student)


def test_c_divides_integers_as_onnx_does(tmp_path):
    program = CProgram("half")
    model = onnx.parser.parse_model("""
        <ir_version: 8, opset_import: ["": 18]> half (float[1] x) => (float[1] y)
        { a = Cast<to=7>(x)  b = Constant<value_int=2>()  c = Div(a, b)  y = Cast<to=1>(c) }
    """)
    program.give_back(program.run(model, {"x": program.read("x", [1])}, ["y"])["y"])
    (tmp_path / "half.c").write_text("#include <math.h>\n" + program.source("float half(const float *x)"))
    subprocess.run(["cc", "-shared", "-fPIC", "half.c", "-lm", "-o", "half.so"], cwd=tmp_path, check=True)
    half = ctypes.CDLL(str(tmp_path / "half.so")).half
    half.restype = ctypes.c_float
    assert half(np.float32([-7.9]).ctypes) == -3


@pytest.mark.parametrize("kind", ["float16", "bfloat16", "uint8", "int8", "int16"])
def test_c_refuses_a_cast_to_a_narrow_type(adapmen, tmp_path, kind):
    student_that_computes(tmp_path, f"x.abs().to(torch.{kind})")
    code, _, errors = adapmen("export", tmp_path, "--out", "a.c")
    assert code == 1 and f"a cast to {kind}," in errors and not list(tmp_path.glob("a.*"))


def build(*words):
    return subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", *words, "-lm"], capture_output=True, text=True)


def test_two_named_students_work_in_one_program(adapmen, tmp_path):
    wanted = []
    for name, size in (("arm", 4), ("Leg_2", 7)):
        student = save_student(tmp_path, spaces.Box(-1, 1, (size,)), spaces.Box(-9, 9, (size - 3,)))
        assert adapmen("export", tmp_path, "--out", f"{name}.c", "--name", name, "--unfamiliarity")[0] == 0
        wanted += list(student(np.zeros(size)))
    Path("main.c").write_text("""
        #include <stdio.h>
        #include "arm.h"
        #include "Leg_2.h"
        #include "arm.h"
        int main(void) {
            float arm[ARM_OBSERVATION_SIZE] = {0}, leg[LEG_2_OBSERVATION_SIZE] = {0};
            float actions[ARM_ACTION_SIZE + LEG_2_ACTION_SIZE];
            arm_act(arm, actions);
            if (Leg_2_act(leg, actions + ARM_ACTION_SIZE) || Leg_2_unfamiliarity(leg) > 1) return 1;
            for (unsigned i = 0; i < sizeof actions / sizeof *actions; i++) printf("%f ", actions[i]);
        }
    """)
    assert build("main.c", "arm.c", "Leg_2.c").stderr == ""
    np.testing.assert_allclose(np.float32(subprocess.check_output("./a.out").split()), wanted, atol=1e-4)


def test_two_students_of_one_name_neither_compile_nor_link_together(adapmen, tmp_path):
    for file, network in (("a", {}), ("b", {"batch_norm": True})):  # Their sizes are the same.
        save_student(tmp_path, VECTOR, ACTIONS["box"], **network)
        assert adapmen("export", tmp_path, "--out", f"{file}.c")[0] == 0
        Path(f"use_{file}.c").write_text(f'#include "{file}.h"\nvoid {file}(float *x) {{ student_act(x, x); }}')
        assert build("-c", f"{file}.c").returncode == 0
        subprocess.run(["ar", "rcs", f"{file}.a", f"{file}.o"], check=True)
    Path("both.c").write_text('#include "a.h"\n#include "b.h"\n')
    Path("main.c").write_text("int main(void) { return 0; }")
    assert "another --name" in build("-c", "both.c").stderr
    assert build("main.c", "use_a.c", "a.a").returncode == 0
    assert "undefined" in build("main.c", "use_a.c", "b.a").stderr
    for students in (["a.o", "b.o"], ["a.a", "b.a"]):
        assert "multiple definition" in build("main.c", "use_a.c", "use_b.c", *students).stderr


@pytest.mark.parametrize("name", ["", "2nd", "_arm", "left-arm", "a b", "é", "arm\n", "a*/"])
def test_a_name_must_be_one_in_c(adapmen, tmp_path, name):
    save_student(tmp_path, VECTOR, ACTIONS["box"])
    assert "is no name in C" in adapmen("export", tmp_path, "--out", "a.c", "--name", name)[2]
    assert "drop --name" in adapmen("export", tmp_path, "--out", "a.onnx", "--name", name)[2]
    assert not list(tmp_path.glob("a.*"))
