"""Each example runs by the command in its own docstring."""

import ast
import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium
import pytest
from toys import assert_export_agrees, draws_from

from adapmen_ray import load_student

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    ("name", "least_return"), [("own_method", 475), ("own_network", 475), ("privileged_camera", -5)]
)
def test_an_example_learns_and_exports_with_its_file_gone(adapmen, tmp_path, monkeypatch, name, least_return):
    source = (EXAMPLES / f"{name}.py").read_text()
    command = next(line for line in ast.get_docstring(ast.parse(source)).splitlines() if line.startswith("adapmen"))
    folder = tmp_path / "examples" if "examples/" in command else tmp_path
    folder.mkdir(exist_ok=True)
    file = Path(shutil.copy(EXAMPLES / f"{name}.py", folder))
    monkeypatch.syspath_prepend(tmp_path)
    code, _, errors = adapmen(*shlex.split(command)[1:], "eval.points=0", "eval.clip=false", "--out", "run")
    assert code == 0, errors
    file.write_text("raise SystemExit('imported')")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["student"]["return"] >= least_return and summary["warnings"] == []
    space = (
        gymnasium.make("Fetch-v0").observation_space
        if name == "privileged_camera"
        else gymnasium.spaces.Box(-0.2, 0.2, (4,))
    )
    assert_export_agrees(tmp_path / "run", draws_from(space, 30))
    assert adapmen("report", "run")[0] == 0
    if name == "privileged_camera":
        assert list(load_student("run").observation_space) == ["camera", "hand"]
    else:
        assert json.loads(adapmen("evaluate", "run", "--json")[1])["student"] == summary["student"]


def test_a_do_mpc_controller_teaches_from_five_plans(adapmen, tmp_path):
    source = Path(shutil.copy(EXAMPLES / "do_mpc_crane.py", tmp_path)).read_text()
    command = shlex.split(ast.get_docstring(ast.parse(source)).splitlines()[-1])[1:]
    code, _, errors = adapmen(
        *command, "steps=1500", "eval.expert=true", "eval.episodes=1", "eval.points=0", "--out", "run"
    )
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (code, summary["expert_queries"], summary["warnings"]) == (0, 5, []), errors
    assert summary["student"]["return"] > 0.9 * summary["expert"]["return"]


def test_babyais_own_bot_teaches_a_level_under_a_budget(adapmen, tmp_path):
    source = Path(shutil.copy(EXAMPLES / "babyai.py", tmp_path)).read_text()
    command = shlex.split(ast.get_docstring(ast.parse(source)).splitlines()[-1])[1:]
    code, _, errors = adapmen(*command, "eval.points=0", "eval.expert=true", "--out", "run")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (code, summary["labels"], summary["warnings"]) == (0, 1000, []), errors
    assert summary["student"]["return"] > 0.8 * summary["expert"]["return"]


def test_the_page_on_slow_experts_wraps_a_working_mpc(adapmen, tmp_path):
    text = (EXAMPLES.parent / "docs/slow-experts.md").read_text().partition("## Wrapping an MPC")[2]
    source, command = re.findall(r"(?s)```\w+\n(.*?)```", text)[:2]
    (tmp_path / "cart.py").write_text(source)
    code, _, errors = adapmen(
        *shlex.split(command)[1:], "steps=1500", "eval.expert=true", "eval.episodes=2", "eval.points=0", "--out", "run"
    )
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert code == 0 and summary["derived_labels"] > 0 and summary["warnings"] == [], errors
    assert summary["student"]["return"] > 0.9 * summary["expert"]["return"]


def test_the_torch_simulator_teaches_thousands_of_copies_with_no_other_setting(adapmen, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    command = ast.get_docstring(ast.parse((EXAMPLES / "torch_simulator.py").read_text())).splitlines()[-1]
    code, _, errors = adapmen(*shlex.split(command)[1:], "require.share=0.95", "--out", "run")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (code, summary["env_steps"], summary["warnings"]) == (0, 4096 * 300, []), errors
    assert summary["expert"]["return"] > 100 and summary["labels"] < 50_000


def test_algorithm_1_teaches_cartpole_from_few_labels(capsys):
    result = runpy.run_path(EXAMPLES / "algorithm_1.py")
    assert result["returns"].mean() >= 475
    assert len(result["trainer"].labels) < result["ROUNDS"] * result["K"] / 4
    assert "mean return" in capsys.readouterr().out


def test_a_privileged_teacher_gives_a_student_that_runs_in_the_onnx_loop(adapmen, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    train, loop = (
        shlex.split(ast.get_docstring(ast.parse((EXAMPLES / name).read_text())).splitlines()[-1])[1:]
        for name in ("privileged_teacher.py", "onnx_loop.py")
    )
    assert adapmen(*train, "eval.points=0", "eval.episodes=1", "learner.updates=40", "--out", "runs/mine")[0] == 0
    assert json.loads((tmp_path / "runs/mine/summary.json").read_text())["warnings"] == []
    assert adapmen("export", "runs/mine")[0] == 0
    assert subprocess.check_output([sys.executable, *loop], text=True).split() == ["1.00"] * 3


def test_the_tutorial_works_word_for_word(tmp_path):
    text = (EXAMPLES.parent / "docs/tutorial.md").read_text()
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    outputs = []
    for file, content in re.findall(r"(?s)(?:`([\w.]+)`)?:?\n\n```\w+\n(.*?)```", text):
        if file:
            (tmp_path / file).write_text(content)
        else:
            outputs.append(subprocess.check_output(content, shell=True, cwd=tmp_path, env=environment, text=True))
    summary = json.loads((tmp_path / "runs/parking/summary.json").read_text())
    assert summary["expert_queries"] <= 400 and summary["warnings"] == []
    assert summary["expert_test_queries"] == 0
    assert float(outputs[-2].split()[1]) < 0.1 and outputs[-1].startswith("Verdict: met.")
