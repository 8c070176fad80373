"""Change what should not matter, and expect the same actions. The variations are drawn from fixed seeds."""

import json
import shutil
from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from log_files import WRITERS, by_key
from toys import Spaces, load_expert, numbers_in, read_labels, trained
from variations import ACTION_KEYS, KEYS, Cart, Spot, brighter_side, driver, episodes_of

from adapmen_ray import load_student
from adapmen_ray.datasets.transitions import Transitions, write_transitions
from adapmen_ray.errors import AdapMenError
from adapmen_ray.runs.student_file import write_student
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.observations import Observations
from adapmen_ray.students.architecture import Architecture, StudentModel
from adapmen_ray.students.torch_student import build_network
from adapmen_ray.students.tracing import graph_of

QUICK = {"env": "variations:Cart-v0", "expert": "variations:driver", "steps": 60, "round_steps": 30}
QUICK |= {"learner.updates": 5, "student.hidden": [16]}
PROBES = [each for episode in episodes_of(Cart(), 2) for each in episode[0]]
orders = st.fixed_dictionaries({"keys": st.permutations(KEYS), "action_keys": st.permutations(ACTION_KEYS)})


def shuffled(seed):
    """Return env_kwargs under which both kinds of key are in another order, and the numbers of another type."""
    draw = np.random.default_rng(seed)
    keys, action_keys = (np.roll(each, draw.integers(1, len(each))).tolist() for each in (KEYS, ACTION_KEYS))
    return {"keys": keys, "action_keys": action_keys, "dtype": "float64"}


def actions_of(act, probes=PROBES):
    return np.array([numbers_in(act(each)) for each in probes])


def train(out, expert_object=None, **values):
    with trained(out, expert_object, **QUICK | values) as training:
        training.test()
        assert training.findings.found == ()
    return load_student(out)


def untrained(folder, observation_space, action_space):
    torch.manual_seed(0)
    architecture = Architecture(observation_space, action_space, (8,))
    network = build_network(architecture)
    write_student(folder, StudentModel(architecture, graph_of(network, architecture), network.weights()))
    return load_student(folder)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    train(out := tmp_path_factory.mktemp("first") / "run")
    return out


@settings(max_examples=10)
@given(orders, st.sampled_from([np.float16, np.float64, list]))
def test_a_saved_student_acts_alike_for_a_user_and_as_an_expert(first, order, kind):
    student, env = load_student(first), Cart(**order)
    wanted = actions_of(student)

    def recast(value):
        return value if isinstance(value, str) else np.array(value).tolist() if kind is list else np.array(value, kind)

    probes = [{key: recast(each[key]) for key in order["keys"]} for each in PROBES]
    np.testing.assert_array_equal(actions_of(student, probes), wanted)
    wider = spaces.Dict([("extra", spaces.Discrete(2)), *env.observation_space.items()])
    batch = Observations(wider).stack([each | {"extra": 0} for each in probes])
    answers = head_for(env.action_space).each(load_expert(first, Spaces(wider, env.action_space)).act(batch))
    np.testing.assert_allclose([numbers_in(each) for each in answers], wanted, atol=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_a_student_of_plain_layers_is_the_same_expert_in_any_key_order(tmp_path, seed):
    student = untrained(tmp_path, Cart().observation_space, spaces.Box(-1, 1, (2,)))
    env = Spaces(Cart(**shuffled(seed)).observation_space, student.action_space)
    answers = load_expert(tmp_path, env).act(Observations(env.observation_space).stack(PROBES))
    np.testing.assert_allclose(answers, actions_of(student), atol=1e-5)


@pytest.mark.slow
def test_a_fitted_q_carries_the_same_policy_whatever_the_order_of_its_data(tmp_path, adapmen):
    numbers, actions = ["goal", "position", "velocity"], spaces.Box(-1, 1, (2,))
    student = untrained(tmp_path, Cart(numbers).observation_space, actions)
    seen = Cart(numbers[::-1]).observation_space
    rows = {name: np.zeros(22, bool) for name in ("terminated", "truncated", "reward")}
    rows |= dict.fromkeys(("observation", "next_observation"), Observations(seen).encode(by_key(PROBES)))
    rows |= {"episode": np.zeros(22, int), "step": np.arange(22), "action": np.float32(actions_of(student))}
    write_transitions(tmp_path / "log.parquet", Transitions(seen, actions, rows), {})
    words = ["data=log.parquet", f"expert={tmp_path}/student.safetensors", "updates=100", "--with-policy"]
    assert adapmen("expert", "fit-q", *words, "--out", "q.safetensors")[0] == 0
    answers = load_expert(tmp_path / "q.safetensors", Spaces(seen, actions)).act(by_key(PROBES))
    np.testing.assert_allclose(answers, actions_of(student), atol=1e-5)


def test_a_batch_gets_the_actions_of_its_rows(first):
    student = load_student(first)
    for copies in (1, 2, 7):
        together = student.act(by_key(PROBES[:copies]))
        rows = [numbers_in({key: each[row] for key, each in together.items()}) for row in range(copies)]
        np.testing.assert_allclose(rows, actions_of(student)[:copies], atol=1e-5)


@pytest.mark.parametrize("copies", [1, 3])
def test_every_label_is_the_experts_answer_for_its_own_copy(tmp_path, copies):
    train(tmp_path, method="dagger", envs_per_actor=copies, env_kwargs={"keys": ["position", *KEYS[:3], "velocity"]})
    labels = read_labels(tmp_path)
    position, goal, velocity = (labels["observation"][:, part] for part in (slice(2), slice(5, 6), slice(-2, None)))
    np.testing.assert_allclose(labels["action"][:, 1:3], np.clip(goal - position - velocity / 2, -1, 1), atol=1e-6)
    np.testing.assert_array_equal(labels["action"][:, 0], goal[:, 0] > 0)


@pytest.mark.slow
def test_evaluate_and_resume_do_not_mind_that_the_environment_has_changed_its_order(first, adapmen, tmp_path):
    def outcome(name, env_kwargs):
        run, words = shutil.copytree(first, tmp_path / name), [f"env_kwargs={json.dumps(env_kwargs)}"]
        scores = json.loads(adapmen("evaluate", run, "eval.episodes=2", "--json", *words)[1])
        assert adapmen("resume", run, "steps=120", "eval.episodes=0", *words)[0] == 0
        return [scores[name]["return"] for name in ("student", "expert")], actions_of(load_student(run))

    for before, after in zip(outcome("same", {}), outcome("other", shuffled(0)), strict=True):
        np.testing.assert_allclose(after, before, atol=1e-5)
    fewer = f"env_kwargs.keys={[key for key in KEYS if key != 'goal']}"
    assert "Give it the old keys again" in adapmen("resume", tmp_path / "same", "steps=200", fewer)[2]


def test_a_student_is_trained_further_alike_in_any_key_order(first, tmp_path):
    class Batched:
        def act(self, observations):
            assert list(observations) == kwargs.get("keys", list(KEYS))  # An expert may well go by position.
            return by_key([driver(dict(zip(observations, row, strict=True))) for row in zip(*observations.values())])  # noqa: B905

    students = []
    for name, kwargs in (("same", {}), ("other", shuffled(1))):
        students.append(train(tmp_path / name, Batched(), env_kwargs=kwargs, **{"student.init": str(first)}))
    np.testing.assert_allclose(*map(actions_of, students), atol=1e-5)
    assert not np.allclose(actions_of(students[0]), actions_of(load_student(first)))


@pytest.mark.parametrize(
    ("plain", "other"),
    # An input that hardly moves is scaled up less, on purpose. So tiny units are compared with each other.
    [({}, {"dtype": "float16"}), ({}, {"unit": 1024.0, "offset": 2.0**20}), ({"unit": 2.0**-6}, {"unit": 2.0**-20})],
    ids=str,
)
def test_training_does_not_depend_on_the_type_unit_or_origin_of_an_input(tmp_path, plain, other):
    def outcome(name, kwargs):
        units = {key: kwargs[key] for key in ("unit", "offset") if key in kwargs}
        student = train(tmp_path / name, partial(driver, **units), method="bc", env_kwargs=kwargs)
        episodes = episodes_of(Cart(**kwargs), 2, partial(driver, **units))
        return actions_of(student, [each for episode in episodes for each in episode[0]])

    np.testing.assert_allclose(outcome("other", other), outcome("plain", plain), atol=1e-3)


@pytest.mark.parametrize("write", WRITERS, ids=lambda write: write.__name__)
def test_every_format_teaches_the_same_student_whatever_its_order(tmp_path, monkeypatch, write):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    recorded = Cart(**shuffled(WRITERS.index(write)))
    data = write(tmp_path, episodes := episodes_of(recorded), recorded)
    env_kwargs = {"keys": KEYS[::-1], "action_keys": ACTION_KEYS[::-1]}
    train(tmp_path / "run", method="bc", data=str(data), env_kwargs=env_kwargs)
    labels, env = read_labels(tmp_path / "run"), Cart(**env_kwargs)
    seen, head = Observations(env.observation_space), head_for(env.action_space)
    observations, actions = ([each for episode in episodes for each in episode[part][:10]] for part in (0, 1))
    np.testing.assert_array_equal(labels["observation"], seen.encode(seen.stack(observations)))
    np.testing.assert_array_equal(labels["action"], head.read_actions(head.join_answers(actions), 40))
    np.testing.assert_allclose(labels["reward"], np.concatenate([episode[2] for episode in episodes]))
    assert (labels["step"].tolist(), labels["episode"].tolist()) == ([*range(10)] * 4, sorted([*range(4)] * 10))
    np.testing.assert_array_equal(labels["next_observation"][:9], labels["observation"][1:10])


def test_images_of_any_number_type_are_learnt_as_bytes_are(tmp_path):
    def outputs(name, **kwargs):
        values = {"env": "variations:Spot-v0", "env_kwargs": kwargs, "learner.batch_size": 16, "method": "bc"}
        student = train(tmp_path / name, brighter_side, **values)
        frames = np.array(episodes_of(Spot(**kwargs), 1, brighter_side)[0][0])
        assert student.act(frames).tolist() == list(map(brighter_side, frames))
        return student.to_torch().outputs(frames.astype(np.float32)).detach()

    np.testing.assert_allclose(outputs("other", dtype="uint16", brightest=255 * 256), outputs("bytes"), atol=0.02)
    student, frame = load_student(tmp_path / "bytes"), Spot().reset(seed=0)[0]
    assert student(frame - 1e-3 * (frame > 0)) == student(frame.astype(np.int64)) == brighter_side(frame)
    with pytest.raises(AdapMenError, match="bytes from 0 to 255 are needed"):
        student(frame / 255)
    with pytest.raises(AdapMenError, match="was made for the observation space"):
        load_expert(tmp_path / "bytes", Spot("float32", 1))


@pytest.mark.parametrize("dtype", [np.uint8, np.int64])
def test_a_box_of_integers_gets_the_nearest_whole_actions(dtype):
    space = spaces.Dict(level=spaces.Box(0, 200, (2,), dtype))
    head, outputs = head_for(space), np.arctanh([[0.507, -0.999]], dtype=np.float32)
    (action,) = head.each(head.decode(outputs))
    assert space.contains(action) and action["level"].tolist() == [151, 0]
    assert head.to_actions(head.predict(torch.tensor(outputs)))["level"].tolist() == [[151, 0]]
    np.testing.assert_allclose(head.targets(head.read_actions({"level": [[255, 50]]}, 1)), [[1, -0.5]])
