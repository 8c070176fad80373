"""Each flaw of an environment or an expert gets its own warning, and a correct set-up gets none."""

import ast
import re
from pathlib import Path

import flawed
import pytest
from toys import same_weights, trained

import adapmen_ray
from adapmen_ray.checks.episodes import check_expert
from adapmen_ray.core.messages import Episode
from adapmen_ray.findings import Findings

SMALL = {"env": "flawed:make", "steps": 100, "round_steps": 50, "learner.updates": 1, "student.hidden": [4]}
SMALL |= {"method": "dagger", "eval.episodes": 5}


def run(expert="steer", env_kwargs=None, **values):
    flawed.CALLS.clear()
    with trained(expert=f"flawed:{expert}", env_kwargs=env_kwargs or {}, **SMALL | values) as training:
        return training.finish(), training.student().weights


@pytest.mark.parametrize(
    ("expert", "env_kwargs", "values", "code", "words"),
    [
        ("steer", {"flaw": "unseeded noise"}, {}, "seed-ignored", "step ignores"),
        ("steer", {"flaw": "own seed"}, {}, "episodes-identical", "All 5 test episodes"),
        ("steer", {"flaw": "normalised"}, {}, "running-statistics", "NormalizeObservation"),
        ("steer", {"flaw": "own statistics"}, {}, "running-statistics", "Standardised"),
        ("steer", {"flaw": "scaled rewards"}, {}, "running-statistics", "NormalizeReward"),
        ("steer", {"flaw": "endless"}, {"eval.max_steps": 30}, "episodes-never-end", "100 steps"),
        ("far_away", {"origin": 3e7}, {}, "float32-resolution", "steps by 2,"),
        ("unclipped", {}, {}, "actions-clipped", "bounds are -1 and 1"),
        ("backwards", {}, {}, "expert-no-better", "on 5 test episodes"),
        ("sampled", {}, {"steps": 400}, "labels-conflict", "samples its actions"),
    ],
)
def test_a_flaw_gets_its_own_warning(expert, env_kwargs, values, code, words):
    (warning,) = run(expert, env_kwargs, **values)[0]["warnings"]
    assert warning["code"] == code and words in warning["message"]


@pytest.mark.parametrize(
    ("expert", "env_kwargs", "values"),
    [("steer", {"flaw": "frozen"}, {}), ("unclipped", {"clips": True}, {}), ("steer", {}, {"eval.max_steps": 5})],
)
def test_a_correct_set_up_gets_no_warning(expert, env_kwargs, values):
    assert run(expert, env_kwargs, **values)[0]["warnings"] == []


@pytest.mark.parametrize(("count", "warnings"), [(3, 0), (10, 1)])
def test_a_tie_under_a_sparse_reward_counts_only_over_enough_episodes(count, warnings):
    nothing = Episode(0.0, 1, success=False)
    with Findings().collecting() as findings:
        check_expert([nothing] * count, lambda indices: [nothing] * len(indices))
    assert len(findings.found) == warnings


def test_the_checks_cost_no_query_and_leave_the_student_as_it_is():
    (on, on_weights), (off, off_weights) = (
        run("unclipped", checks=checks, round_steps=25) for checks in ("warn", "off")
    )
    assert same_weights(on_weights, off_weights) and on["warnings"] and not off["warnings"]
    assert all(on[key] == off[key] for key in ("expert_queries", "expert_test_queries", "student", "expert"))


def test_what_may_be_a_real_machine_is_reset_twice_and_never_stepped():
    counts = {}
    for checks in ("off", "warn"):
        summary, _ = run("unclipped", {"flaw": "no seed"}, checks=checks)
        counts[checks] = flawed.CALLS.count("reset"), flawed.CALLS.count("step")
    assert counts["warn"] == (counts["off"][0] + 2, counts["off"][1])
    assert [each["code"] for each in summary["warnings"]] == ["seed-ignored", "actions-clipped"]


def test_the_docs_list_the_codes_that_the_source_has():
    """A code is the first argument of a function that reports, or the value of a constant that is one."""
    package, codes = Path(adapmen_ray.__file__).parent, set()
    for file in package.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(file.read_text())))
        constants = {ast.unparse(node.targets[0]): node.value for node in nodes if isinstance(node, ast.Assign)}
        for node in nodes:
            if (
                isinstance(node, ast.Call)
                and len(node.args) > 1
                and re.search(r"warn|report|Finding|\.add$", ast.unparse(node.func))
            ):
                first = constants.get(ast.unparse(node.args[0]), node.args[0])
                if isinstance(first, ast.Constant) and re.fullmatch(r"[a-z\d]+(-[a-z\d]+)+", str(first.value)):
                    codes.add(first.value)
    page = (Path(__file__).parents[2] / "docs/checks.md").read_text()
    assert set(re.findall(r"(?m)^\| `([a-z\d]+(?:-[a-z\d]+)+)` \|", page)) == codes
