"""Every pair of features that may go together is taken through train, resume, evaluate and export."""

import json
import random
from itertools import combinations, product

import numpy as np
import onnxruntime
import pytest
from mixed import Mixed
from toys import read_labels

from adapmen_ray import load_student
from adapmen_ray.methods.lookup import BUILT_IN

pytestmark = pytest.mark.slow

OWN = "plugins:Regular"
FEATURES = {
    "method": [*BUILT_IN, OWN],
    "budget": [None, "label_budget", "query_budget"],
    **{name: [False, True] for name in ("later", "pool", "memory", "images", "masks", "batched")},
}


def is_refused(case):
    """Say whether the docs rule this combination out."""
    method = case["method"]
    return (
        (case["later"] and method not in ("adapmen", "adapmen-pi", "dagger", OWN))
        or (case["budget"] == "query_budget" and method in ("ensemble-dagger", "hg-dagger", "valuedice"))
        or (case["memory"] and method in ("thrifty-dagger", "valuedice"))
    )


def pairs_in(case):
    return set(combinations(case.items(), 2))


def covering_cases():
    """Take the case with the most pairs that are still missing, until none is."""
    every = (dict(zip(FEATURES, values, strict=True)) for values in product(*FEATURES.values()))
    cases = [(case, pairs_in(case)) for case in every if not is_refused(case)]
    random.Random(0).shuffle(cases)
    missing, chosen = set().union(*(pairs for _, pairs in cases)), []
    while missing:
        case, pairs = max(cases, key=lambda each: len(each[1] & missing))
        missing -= pairs
        chosen.append(case)
    return chosen


def name_of(case):
    return "-".join(value if isinstance(value, str) else key for key, value in case.items() if value)


@pytest.mark.parametrize("case", covering_cases(), ids=name_of)
def test_the_features_work_together(adapmen, cluster, counters, tmp_path, case):
    words = [
        f"env=mixed:{'batch' if case['batched'] else 'Mixed'}",
        *(f"env_kwargs.{name}={case[name]}" for name in ("images", "masks")),
        f"method={case['method']}",
        f"ask={'later' if case['later'] else 'now'}",
        f"expert_actors={int(case['pool'])}",
        *(["student.memory=gru", "student.memory_size=8", "student.last_action=true"] if case["memory"] else []),
        *([f"{case['budget']}=60"] if case["budget"] else []),
        *("expert=mixed:Reader", "envs_per_actor=2", "steps=120", "round_steps=40", "student.hidden=[8]"),
        *("learner.updates=2", "learner.batch_size=16", "learner.sequence=4", "eval.points=1", "eval.episodes=2"),
        *("eval.point_episodes=1", "eval.expert=false"),
    ]
    more = ["steps=200", *([f"{case['budget']}=100"] if case["budget"] else [])]
    for command in (["train", *words, "--out", "run"], ["resume", "run", *more]):
        code, _, errors = adapmen(*command)
        assert code == 0, errors
    summary, labels = json.loads((tmp_path / "run/summary.json").read_text()), read_labels(tmp_path / "run")
    stops_with_its_budget = (case["method"], case["budget"]) == ("bc", "query_budget")
    assert summary["env_steps"] >= (100 if stops_with_its_budget else 200)
    assert counters.queries() == summary["expert_queries"]
    assert 0 < summary["labels"] == len(labels["step"]) <= (100 if case["budget"] else summary["expert_queries"])
    assert case["budget"] != "query_budget" or summary["labels"] == summary["expert_queries"]
    assert labels["action"].tolist() == labels["observation/cue" if case["images"] else "observation"][:, 0].tolist()

    assert json.loads(adapmen("evaluate", "run", "--json")[1])["student"] == summary["student"]

    assert adapmen("export", "run", *(["--action-mask"] if case["masks"] else []))[0] == 0
    student, session = load_student("run"), onnxruntime.InferenceSession(tmp_path / "run/student.onnx")
    env, feed = Mixed(case["images"], case["masks"]), {}
    if case["memory"]:
        (width,) = (each.shape[1] for each in session.get_inputs() if each.name == "state")
        feed["state"] = np.zeros((1, width), np.float32)
    observation, info = env.reset(seed=0)
    for _ in range(6):
        parts = observation if case["images"] else {"observation": observation}
        feed |= {name: values[None] for name, values in (parts | info).items()}
        exported, *state = session.run(None, feed)
        assert exported[0] == student(observation, info.get("action_mask"))
        feed |= {"state": state[0]} if state else {}
        observation, _, _, _, info = env.step(exported[0])
