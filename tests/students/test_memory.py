"""Students with memory."""

import pickle
import shutil
import signal
import subprocess
import sys
import time

import hidden
import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from toys import read_labels, same_weights, trained

from adapmen_ray import AdapMenConfig, AdapMenError, load_student
from adapmen_ray.core.timeline import NOWHERE, Timeline
from adapmen_ray.runs.label_log import LabelLog
from adapmen_ray.runs.student_file import read_student

SMALL = {"keys": ["seen"], "memory": "gru", "memory_size": 16, "hidden": [16]}
CUE = {
    "env": "hidden:HiddenCue-v0",
    "expert": "hidden:teacher",
    "learner": {"sequence": 8, "batch_size": 32, "lr": 1e-2},
}
WORDS = [
    "env=hidden:HiddenCue-v0",
    "expert=hidden:teacher",
    "student.keys=seen",
    "student.memory=gru",
    "student.memory_size=16",
]
QUICK = ["learner.updates=10", "eval.points=0", "eval.episodes=2"]


def score_of(training):
    return training.evaluate("test", 20)["student"]["return"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "values",
    [
        {},
        {"student": SMALL | {"memory": 4}},
        {"student": SMALL | {"module": "hidden:Encoder"}},
        {"query_budget": 200, "envs_per_actor": 3},
        {"query_budget": 200, "ask": "later"},
        *({"method": name} for name in ("bc", "dagger", "random-gate", "ensemble-dagger", "hg-dagger")),
    ],
    ids=str,
)
def test_a_student_remembers_the_cue(values):
    with trained(**CUE | {"student": SMALL, "steps": 800} | values) as training:
        assert score_of(training) == hidden.LENGTH


def test_one_without_memory_cannot():
    with trained(**CUE, student={"keys": ["seen"]}) as training:
        assert score_of(training) < 4


@pytest.mark.slow
def test_it_learns_on_actors_and_serves_rllib(cluster):
    config = AdapMenConfig().environment("hidden:HiddenCue-v0").expert("hidden:teacher").env_runners(num_env_runners=2)
    algo = config.training(student=SMALL, learner=CUE["learner"] | {"updates": 20}, eval={"points": 0}).build_algo()
    try:
        for _ in range(4):
            algo.train()
        assert algo.evaluate()["student"]["return"] == hidden.LENGTH
        module = algo.get_module()
    finally:
        algo.stop()
    seen = torch.tensor([[[1.0, 0], [0, 0], [0, 0]], [[-1, 0], [0, 0], [0, 0]]])
    state = {name: torch.tensor(np.stack([values] * 2)) for name, values in module.get_initial_state().items()}
    assert module.forward_inference({"obs": {"seen": seen}, "state_in": state})["actions"].tolist() == [
        [1] * 3,
        [0] * 3,
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_kwargs", "student"),
    [
        ({"actions": "box"}, {"last_action": True}),
        ({"actions": "box"}, {"memory": 2, "last_action": True}),
        ({"actions": "box", "camera": True}, {"keys": ["camera", "seen"]}),
        ({"actions": "box", "camera": True}, {"keys": ["camera"], "memory": 3}),
        ({"actions": "discrete"}, {"last_action": True}),
        ({"actions": "multi"}, {"last_action": True, "memory": 1}),
    ],
    ids=str,
)
def test_singly_in_a_batch_in_training_in_torch_and_in_onnx_it_acts_alike(adapmen, tmp_path, env_kwargs, student):
    """The student drives throughout, and does not change, so its stored actions are those of the final weights."""
    expert = "hidden:teacher_of_two" if env_kwargs["actions"] == "multi" else "hidden:teacher"
    values = {"threshold": {"rule": "fixed", "p": 1e9}, "store": "queries", "envs_per_actor": 3, "steps": 90}
    learner = {"learner": {"start": 1000, "sequence": 3}, "round_steps": 21}
    with trained(
        tmp_path, **CUE | values | learner | {"expert": expert}, env_kwargs=env_kwargs, student=SMALL | student
    ) as training:
        training.finish()
        in_training = outputs_in_training(training)
    labels = LabelLog(tmp_path / "labels")
    rows = {
        name: np.concatenate([batch.labels[name] for batch in labels.read_after(0)]) for name in labels.read(1).labels
    }
    order = np.lexsort((rows["step"], rows["episode"]))
    by_episode = {name: values[order].reshape(-1, hidden.LENGTH, *values.shape[1:]) for name, values in rows.items()}
    architecture = read_student(tmp_path).architecture
    wanted, loaded = by_episode["student_action"], pickle.loads(pickle.dumps(load_student(tmp_path)))
    for outputs in in_training:
        np.testing.assert_allclose(architecture.head.decode(outputs), rows["student_action"], atol=1e-3)

    assert adapmen("export", tmp_path)[0] == 0
    session, module = onnxruntime.InferenceSession(tmp_path / "student.onnx"), loaded.to_torch()
    state, torch_state = np.zeros((len(wanted), module.state_size), np.float32), None
    steps = [observations_at(by_episode, step, architecture) for step in range(hidden.LENGTH)]
    for step, seen in enumerate(steps):
        feed = seen if architecture.input_layout.is_split else {"observation": seen["seen"]}
        in_onnx, state = session.run(["action", "next_state"], feed | {"state": state})
        in_torch, torch_state = module({key: torch.tensor(values) for key, values in seen.items()}, torch_state)
        for actions in (loaded.act(seen), in_onnx, in_torch.detach()):
            np.testing.assert_allclose(actions, wanted[:, step], atol=1e-5)
    for episode in (3, 0):
        loaded.reset()
        singly = [loaded({key: values[episode] for key, values in seen.items()}) for seen in steps]
        np.testing.assert_allclose(singly, wanted[episode], atol=1e-5)


def outputs_in_training(training):
    """For every label: from a single step on the learner's states, and from its sequences."""
    trainer = training._learner.actor.resident._learner.trainer
    with torch.no_grad():
        stepped = trainer.student(trainer.take_inputs(trainer.labels, None)).numpy()
        unrolled = np.full_like(stepped, np.nan)
        for batch in trainer._history.draw(np.random.default_rng(0), 8):
            unrolled[batch.label_slots] = trainer._history.outputs_and_rows("student", trainer.student, batch)[0]
    return stepped, unrolled


def observations_at(by_episode, step, architecture):
    columns = {name: by_episode[name][:, step] for name in architecture.label_layout.columns}
    parts = architecture.label_layout.split(columns)
    return {key: np.ascontiguousarray(parts[key,]) for key in architecture.keys}


@pytest.fixture(scope="module")
def cue_run(tmp_path_factory):
    with trained(out := tmp_path_factory.mktemp("cue"), **CUE, student=SMALL, steps=800) as training:
        training.finish()
    return out


@pytest.mark.slow
def test_resetting_some_rows_leaves_the_others_and_a_new_batch_size_needs_a_reset(cue_run):
    student, nothing = load_student(cue_run), np.zeros((2, 2), np.float32)
    assert student.act(np.float32([[1, 0], [-1, 0]])).tolist() == student.act(nothing).tolist() == [1, 0]
    student.reset(np.array([False, True]))
    assert student.act(np.float32([[0, 0], [1, 0]])).tolist() == student.act(nothing).tolist() == [1, 1]
    with pytest.raises(ValueError, match=r"Call reset\(\) first"):
        student(nothing[0])


def test_the_remembered_action_is_the_one_that_was_executed(tmp_path):
    with trained(tmp_path, **CUE, student=SMALL | {"last_action": True}, method="bc", steps=3) as training:
        batch, state = (
            LabelLog(tmp_path / "labels").read(1),
            training._workers.actors[0].resident._sampler._rollout.policy.state,
        )
    assert batch.history["executed"].tolist() == batch.labels["action"].tolist()
    assert state[0, 0] == batch.labels["action"][-1]


@pytest.mark.slow
def test_a_killed_run_resumes_bit_for_bit_if_its_rounds_end_with_its_episodes(adapmen, tmp_path):
    words = [
        *WORDS,
        *QUICK,
        "student.last_action=true",
        "env_kwargs.length=50",
        "steps=1600",
        "learner.buffer_size=100",
    ]
    assert adapmen("train", *words, "--out", "whole")[0] == 0
    with subprocess.Popen([sys.executable, "-m", "adapmen_ray", "train", *words, "--out", "cut"]) as process:
        while not (tmp_path / "cut/labels/round-0000004.parquet").exists():
            assert process.poll() is None
            time.sleep(0.002)
        process.send_signal(signal.SIGKILL)
    assert not (tmp_path / "cut/summary.json").exists()
    assert adapmen("resume", "cut")[0] == 0
    assert same_weights(read_labels(tmp_path / "cut"), read_labels(tmp_path / "whole"))
    assert same_weights(read_student(tmp_path / "cut").weights, read_student(tmp_path / "whole").weights)


@pytest.mark.slow
def test_a_recording_teaches_a_memory_and_scattered_labels_are_refused(adapmen, cue_run):
    assert adapmen("expert", "record", *WORDS[:2], "episodes=20", "--out", "cue.parquet")[0] == 0
    with trained(**CUE, student=SMALL, method="bc", data="cue.parquet", steps=800) as training:
        assert score_of(training) == hidden.LENGTH
    assert "needs whole episodes" in adapmen("train", *WORDS, "method=bc", f"data={cue_run}")[2]


@pytest.mark.slow
def test_a_run_starts_from_an_earlier_student_and_resumes_without_it(adapmen, cue_run, tmp_path):
    earlier = shutil.copytree(cue_run, tmp_path / "earlier")
    assert adapmen("train", *WORDS[:2], *QUICK, "student.init=earlier", "steps=10", "--out", "run")[0] == 0
    shutil.rmtree(earlier)
    (tmp_path / "run/checkpoint.safetensors").unlink()
    assert adapmen("resume", "run", "steps=20")[0] == 0
    assert (
        f'"return": {hidden.LENGTH}.0'
        in adapmen("evaluate", "run", "eval.episodes=20", "eval.expert=false", "--json")[1]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("student.memory=lstm", "give gru, or a number"),
        ("student.memory=0", "give gru, or a number"),
        ("student.memory=null student.last_action=true", "Set student.memory"),
        ("method=thrifty-dagger", "has no memory"),
        ("method=valuedice", "has no memory"),
        ("student.init=RUN student.memory=3", "has student.memory=gru"),
        ("student.init=RUN env_kwargs.actions=box", "was made for the action space"),
        ("student.init=nowhere", "There is no student"),
    ],
)
def test_what_cannot_work_is_refused(adapmen, cue_run, words, message):
    code, _, errors = adapmen("train", *WORDS, *words.replace("RUN", str(cue_run)).split())
    assert (code, message in errors) == (1, True), errors


@pytest.mark.slow
def test_the_torch_module_can_be_trained_and_a_users_network_must_be_named_again(cue_run, tmp_path):
    module = load_student(cue_run).to_torch()
    _, state = module.outputs(torch.tensor([[1.0, 0]]))
    module.outputs(torch.zeros(1, 2), state)[0][0, 0].backward()
    assert all(weight.grad.any() for weight in module.parameters())
    with trained(tmp_path, student={"module": "plugins:noisy"}, steps=200) as training:
        training.finish()
    student, observations = load_student(tmp_path), np.random.default_rng(0).normal(0, 0.1, (20, 4))
    with pytest.raises(AdapMenError, match="Name that code again"):
        student.to_torch()
    assert student.to_torch("plugins:noisy")(torch.tensor(observations)).tolist() == student.act(observations).tolist()


@given(st.lists(st.tuples(st.integers(0, 2), st.booleans()), min_size=1, max_size=60), st.integers(4, 70))
def test_a_step_is_linked_only_to_its_own_episodes_previous_one(events, capacity):
    timeline, positions, rows = Timeline(capacity), {}, []
    for actor, ends in events:
        episode, step = positions.get(actor, (0, 0))
        rows.append((actor, episode, step))
        timeline.add(
            {name: np.array([value]) for name, value in zip(("actor", "episode", "step"), rows[-1], strict=True)}
        )
        positions[actor] = (episode + 1, 0) if ends else (episode, step + 1)
        timeline, before = Timeline(capacity), timeline
        timeline.restore(before.state(), before.added)
    kept = {row: place for place, row in enumerate(rows) if place >= timeline.oldest}
    places = np.array(list(kept.values()))
    for linked, offset in ((timeline.previous(places), -1), (timeline.following(places), 1)):
        assert linked.tolist() == [kept.get((actor, episode, step + offset), NOWHERE) for actor, episode, step in kept]
