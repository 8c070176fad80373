"""With enough copies, a simulator's tensors stay tensors even on a CPU. The results must be those of NumPy."""

import contextlib
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from tensor_tasks import Homing
from toys import read_labels, settings_of, trained

from adapmen_ray import AdapMenError, transfers
from adapmen_ray.experts import on_device
from adapmen_ray.experts.model import Model
from adapmen_ray.fleet.planning import make_job
from adapmen_ray.fleet.training import Training
from adapmen_ray.rollout import device
from adapmen_ray.runs.label_log import LabelLog
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.students import layers

COPIES, CPU = 256, torch.device("cpu")
WIDE = {"env": "tensor_tasks:Points", "expert": "tensor_tasks:Homing", "envs_per_actor": COPIES}
WIDE |= {"steps": 24 * COPIES, "round_steps": 8 * COPIES, "learner.updates": 3, "student.hidden": [16]}
WIDE["student.phase_inputs"] = False  # Its inputs repeat each other, so rounding would choose among equal close-ups.
STAND_INS = ("Playground", "IsaacForRslRl", "Isaac", "SkillVector")


def place_of(training):
    return "host" if training._workers.actors[0].resident._envs.device is None else "device"


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"store": "takeovers", "student.keys": "policy"},
        {"env_kwargs.clip_actions": None, "student.memory": "gru", "student.last_action": True, "label_share": 0.25},
        {"env_kwargs.camera": "bytes", "student.keys": "camera", "label_share": 0.1, "learner.batch_size": 8},
        {"env": "tensor_tasks:PointsLikeManiSkill"},
        {"env": "tensor_tasks:PointsLikeManiSkill", "expert": "tensor_tasks:PLANE_MODEL"},
        {"env": "tensor_tasks:PointsOnAGrid", "expert": "tensor_tasks:GRID_MODEL", "learner.soft_labels": True},
        {"method": "dagger"},
        {"query_budget": 600, "student.memory": 2, "student.last_action": True},
        *({"env": f"gpu_like:{name}", "expert": "tensor_tasks:OnALine"} for name in STAND_INS),
    ],
    ids=["thinned", "takeovers", "memory", "camera", "ManiSkill", "Q", "choices", "dagger", "budget", *STAND_INS],
)
def test_the_labels_and_counts_are_those_of_numpy(tmp_path, monkeypatch, values):
    rounds = []
    for kind, fewest_copies in (("device", COPIES), ("host", COPIES + 1)):
        monkeypatch.setattr(device, "WIDE", fewest_copies)
        with trained(tmp_path / kind, **WIDE | values) as training:
            assert place_of(training) == kind
        rounds.append(list(LabelLog(tmp_path / kind / "labels").read_after(0)))
    assert sum(len(each.episodes) for each in rounds[0]) >= COPIES
    for ours, numpys in zip(*rounds, strict=True):
        assert (ours.steps, ours.queries, ours.takeovers) == (numpys.steps, numpys.queries, numpys.takeovers)
        assert ours.sums == pytest.approx(numpys.sums) and np.abs(ours.gap_counts - numpys.gap_counts).sum() <= 4
        assert [(each.length, each.failed) for each in ours.episodes] == [(e.length, e.failed) for e in numpys.episodes]
        for rows, wanted in ((ours.labels, numpys.labels), (ours.history, numpys.history)):
            assert [(name, each.dtype) for name, each in rows.items()] == [(n, e.dtype) for n, e in wanted.items()]
            for name, column in rows.items():
                np.testing.assert_allclose(column, wanted[name], atol=1 if "camera" in name else 1e-3, err_msg=name)


def test_a_failed_answer_is_counted_and_neither_runs_nor_is_stored(tmp_path):
    with trained(tmp_path, Homing(blind_beyond=1.99), **WIDE, store="queries") as training:
        failed, labels = training.metrics["failed_queries"], read_labels(tmp_path)
        assert place_of(training) == "device" and "query-failed" in training.findings.codes
    assert 0 < failed == 24 * COPIES - len(labels["step"]) and np.isfinite(labels["action"]).all()


@pytest.mark.parametrize(("fault", "message", "steps"), [("breaks_at", "simulator broke", 12), ("spoils_at", "NaN", 8)])
def test_a_fault_in_mid_round_keeps_the_sound_steps(tmp_path, fault, message, steps):
    job = make_job(settings_of(**WIDE, store="queries", env_kwargs={fault: 12}))
    with contextlib.closing(Training(job, tmp_path)) as training, pytest.raises((AdapMenError, OSError), match=message):
        [training.run_round() for _ in range(2)]
    labels = read_labels(tmp_path)
    assert len(labels["step"]) == steps * COPIES and np.isfinite(labels["next_observation"]).all()


class Noisy(Homing):
    def forward(self, observations):
        return super().forward(observations) + 0.3 * torch.randn(len(observations["policy"]), 2)


class MeanAndSpread(Homing):
    def forward(self, observations):
        return torch.cat([super().forward(observations)] * 2, 1)


def live_rsl_rl_model():
    from rsl_rl.models import MLPModel
    from tensordict import TensorDict

    example = TensorDict({"policy": torch.zeros(1, 2), "privileged": torch.zeros(1, 2)}, [1])
    return MLPModel(example, {"actor": ["privileged", "policy"]}, "actor", 2, hidden_dims=[8], obs_normalization=True)


def model_of_layers():
    policy = layers.chain([layers.dense(-2 * np.eye(2), np.zeros(2))] * 3, "elu")
    return Model("file", spaces.Box(-np.inf, np.inf, (2,)), None, policy)


@pytest.mark.parametrize(
    ("make", "values", "kind"),
    [
        (lambda: torch.nn.Linear(4, 2).double(), {}, "device"),
        (MeanAndSpread, {"expert_output": "tanh"}, "device"),
        (Homing, {"expert_keys": "privileged", "method": "dagger"}, "device"),
        (live_rsl_rl_model, {}, "device"),
        (model_of_layers, {"expert_keys": "privileged"}, "device"),
        (Noisy, {}, "host"),
        (lambda: lambda observation: -observation["policy"], {}, "host"),
        (Homing, {"query_budget": 100}, "device"),
        (lambda: lambda observation: -observation["policy"], {"query_budget": 100}, "device"),
        (Homing, {"method": "random-gate"}, "host"),
    ],
)
def test_steps_stay_on_the_device_under_a_budget_or_with_a_deterministic_network(tmp_path, make, values, kind):
    with trained(tmp_path, make(), **WIDE | values | {"steps": 2 * COPIES}) as training:
        assert place_of(training) == kind
        labels, expert = read_labels(tmp_path), training._workers.actors[0].resident.expert
    observations = dict(zip(("policy", "privileged"), np.split(labels["observation"], 2, 1), strict=True))
    assert make is Noisy or np.allclose(expert.act(observations), labels["action"], atol=1e-5)


class Choosing(torch.nn.Module):
    """This gives a score for each direction, or with `picks` only the best one's number."""

    def __init__(self, picks):
        super().__init__()
        self.picks, self.directions = picks, torch.nn.Parameter(torch.tensor([[-1.0, 1, 0, 0], [0, 0, -1, 1]]))

    def forward(self, observations):
        scores = observations @ self.directions
        return scores.argmax(1) if self.picks else scores


@pytest.mark.parametrize(
    ("picks", "values"), [(False, {}), (True, {}), (True, {"ask": "later", "query_budget": 200})], ids=str
)
def test_a_modules_choices_are_the_labels_wherever_it_runs(tmp_path, picks, values):
    values = WIDE | values | {"env": "tensor_tasks:PointsOnAGrid"}
    with trained(tmp_path, expert := Choosing(picks), **values) as training:
        assert place_of(training) == ("host" if picks and "ask" not in values else "device")
    labels, expert.picks = read_labels(tmp_path), True
    assert len(labels["action"]) >= 200
    assert expert(torch.tensor(labels["observation"]).float()).tolist() == labels["action"].tolist()


def test_a_resumed_run_goes_on_with_new_episodes(adapmen):
    words = [f"{key}={value}" for key, value in WIDE.items()]
    assert adapmen("train", *words, "student.memory=gru", "label_share=0.5", "--out", "run")[0] == 0
    Path("run/checkpoint.safetensors").unlink()
    assert adapmen("resume", "run", f"steps={40 * COPIES}")[0] == 0
    labels, summary = read_labels(Path("run")), json.loads(Path("run/summary.json").read_text())
    assert len(set(zip(labels["episode"], labels["step"], strict=True))) == summary["labels"] == 20 * COPIES


@pytest.mark.parametrize("kind", sorted(layers.OPERATIONS.keys() - on_device._ON_HOST_ONLY))
def test_each_layer_for_vectors_gives_the_same_in_torch(kind):
    generator = np.random.default_rng(0)
    values, row = 3 * generator.standard_normal((20, 6), np.float32), generator.uniform(0.5, 1, 6)
    operands = {"dense": (generator.normal(size=(6, 6)), row), "clip": (-row, row), "tanh_where": (row > 0.7,)}
    operands |= {"divide": (row,), "batch_norm": (row,) * 4}
    one = (layers.layer(kind, *operands.get(kind, (row, row) if kind in ("standardize", "rescale") else ())),)
    np.testing.assert_allclose(on_device.layers_on(CPU, one)(torch.tensor(values)), layers.run(one, values), atol=1e-5)


BOX = spaces.Box(np.float32([-1, 0, -np.inf]), np.float32([1, 6, np.inf]))
CHOICE, SWITCHES = spaces.Discrete(3, start=1), spaces.MultiBinary(3)
ACTIONS = (BOX, spaces.Box(0, 9, (3,), int), CHOICE, SWITCHES, spaces.MultiDiscrete([1, 2]))
ACTIONS += (spaces.Dict(turn=spaces.Box(-1, 1), gear=spaces.Discrete(2)),)


@given(arrays.arrays(np.float32, (2, 5, 3), elements=st.integers(-40, 40)), st.sampled_from(ACTIONS), st.booleans())
def test_a_head_gives_the_same_on_tensors(tenths, space, knows_its_unit):
    head, (ours, theirs) = head_for(space), tenths / 10 + np.float32([0.01, 0.02, 0.03])
    head.set_units(np.float32([1, 1, 5 if knows_its_unit else 2.0**-60]))

    def results(ours, theirs):
        own, other = head.decode(ours), head.decode(theirs)
        return own, head.targets(own), head.separation(own, other), head.divergence(ours, other, None, 0.7)

    for found, wanted in zip(results(torch.tensor(ours), torch.tensor(theirs)), results(ours, theirs), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-5)


@given(st.lists(arrays.arrays(st.sampled_from("?Befdq"), arrays.array_shapes(min_dims=0, min_side=0)), min_size=1))
def test_tensors_of_any_type_and_shape_survive_moving_as_one(given_arrays):
    tensors = [torch.tensor(each).permute(tuple(reversed(range(each.ndim)))) for each in given_arrays]
    for place, moved in transfers._move_together(tensors, CPU, CPU):
        np.testing.assert_array_equal(moved.numpy(), given_arrays[place].T, strict=True)
