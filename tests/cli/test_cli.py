import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

from adapmen_ray import AdapMenError, load_student
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.settings.sources import fields

QUICK = ["eval.points=0", "eval.episodes=3", "eval.clip=false"]

OWN_EXPERT = Path(__file__).parents[2] / "examples/own_expert.py"


def modules_after(code):
    script = f"import sys\ntry:\n    {code}\nexcept SystemExit:\n    pass\nprint(*sys.modules)"
    return set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
        .stdout.splitlines()[-1]
        .split()
    )


@pytest.mark.slow
def test_help_and_a_loaded_student_need_nothing_heavy(cartpole_run):
    heavy = {"ray", "torch", "metadrive", "matplotlib", "pyarrow", "adapmen_ray.experts"}
    assert not heavy & modules_after("from adapmen_ray.cli.main import main; main(['train', '--help'])")
    assert not heavy & modules_after(f"import adapmen_ray; adapmen_ray.load_student({str(cartpole_run)!r})([0] * 4)")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("train cartpole step=5", "'step' is not a setting. Did you mean 'steps'?"),
        ("train cartpole episodes=5", "Did you mean 'eval.episodes'?"),
        ("train cartpol", "Did you mean 'cartpole'?"),
        ("train", "'env' is not set"),
        ("train cartpole steps=0", "steps=0: Input should be greater than or equal to 1"),
        ("train cartpole threshold.rule=fixed", "Set threshold.p"),
        ("train cartpole env=CartPoll-v1", "Did you mean 'CartPole-v1'?"),
        ("train cartpole env=absent:Thing-v0", "No module named 'absent'"),
        ("train cartpole env_kwargs.wind=1", "Check its packages and env_kwargs"),
        ("train cartpole env=Acrobot-v1", "made for the observation space Box(4,), but the environment has Box(6,)"),
        ("train cartpole expert=metadrive-idm", "only drives MetaDrive"),
        ("train cartpole expert=missing.py:act", "there is no file missing.py"),
        ("train cartpole expert=toys:first_sing", "Did you mean 'first_sign'?"),
        ("train env=Pendulum-v1 expert=toys:not_a_number", "NaN"),
        ("train env=Pendulum-v1 expert=toys:three_numbers", "gave shape (1, 3)"),
        ("train env=toys:Guess-v0 expert=toys:first_sign env_kwargs.actions=text", "is not supported"),
        ("train env=toys:Guess-v0 expert=toys:first_sign env_kwargs.observations=sequence", "no fixed size"),
        ("train env=toys:Guess-v0 expert=toys:first_sign env_kwargs.fail_at=3", "the motor burnt out"),
        ("train metadrive-idm eval.episodes=101", "has 100 scenarios"),
        ("train metadrive-idm envs_per_actor=2", "one copy per process"),
        ("evaluate nowhere", "not a run folder"),
        ("export nowhere", "no student"),
    ],
)
def test_bad_input_gets_a_short_message_and_leaves_no_run(adapmen, tmp_path, words, message):
    code, _, errors = adapmen(*words.split())
    assert code == 1
    assert message in errors
    assert "Traceback" not in errors
    assert len(errors.splitlines()) <= 7
    assert not list(tmp_path.glob("runs/*"))


def test_the_help_shows_the_common_settings_first_and_every_setting_once(adapmen, capsys):
    with pytest.raises(SystemExit):
        adapmen("train", "--help")
    common, advanced = (
        re.findall(r"(?m)^  ([\w.]+)=", part) for part in capsys.readouterr().out.split("advanced settings:")
    )
    assert len(common) == 12 and {"env", "expert", "query_budget"} < set(common)
    assert sorted(common + advanced) == sorted(dict(fields(RunSettings)))


@pytest.mark.slow
def test_out_never_overwrites(adapmen, cartpole_run, tmp_path):
    before = (cartpole_run / "summary.json").read_bytes()
    assert "already holds a run" in adapmen("train", "cartpole", "--out", cartpole_run)[2]
    assert (cartpole_run / "summary.json").read_bytes() == before
    (tmp_path / "config.yaml").write_text("mine")
    assert "already holds config.yaml" in adapmen("train", "cartpole", "--out", tmp_path)[2]
    assert (tmp_path / "config.yaml").read_text() == "mine"


@pytest.mark.slow
def test_a_runs_config_trains_the_same_student_again(adapmen, cartpole_run, tmp_path):
    assert adapmen("train", cartpole_run / "config.yaml", "--out", "again", *QUICK)[0] == 0
    assert (tmp_path / "again/student.safetensors").read_bytes() == (cartpole_run / "student.safetensors").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "notice"), [("push_with_the_motion", True), ("EnergyExpert", False)])
def test_a_users_expert_teaches_and_is_not_needed_afterwards(adapmen, tmp_path, name, notice):
    file = Path(shutil.copy(OWN_EXPERT, tmp_path / "my expert.py"))
    code, _, errors = adapmen("train", "env=MountainCar-v0", f"expert=my expert.py:{name}", "steps=3000", *QUICK)
    assert code == 0
    assert ("surrogate" in errors) == notice
    file.write_text("raise SystemExit('imported')")
    assert adapmen("report", "runs/mountaincar-v0")[0] == 0
    file.unlink()
    _, output, errors = adapmen("evaluate", "runs/mountaincar-v0", "--json")
    assert "plays alone" in errors
    assert json.loads(output)["student"]["return"] > -160


@pytest.mark.slow
def test_evaluate_and_expert_check_repeat_the_summary(adapmen, cartpole_run):
    summary = json.loads((cartpole_run / "summary.json").read_text())
    assert summary["warnings"] == []
    assert json.loads(adapmen("evaluate", cartpole_run, "--json")[1]) == {k: summary[k] for k in ("student", "expert")}
    checked = json.loads(adapmen("expert", "check", "cartpole", "eval.episodes=5", "--json")[1])
    assert checked.items() >= {"return": 500, "return_std": 0, "success": None, "episodes": 5}.items()
    assert "The student was made for" in adapmen("evaluate", cartpole_run, "env=Acrobot-v1")[2]


@pytest.mark.slow
def test_export_gives_the_actions_of_load_student(adapmen, cartpole_run, tmp_path):
    assert adapmen("export", cartpole_run, "--out", "pole.onnx")[0] == 0
    observations = np.random.default_rng(0).normal(0, 0.2, (500, 4)).astype(np.float32)
    (actions,) = onnxruntime.InferenceSession(tmp_path / "pole.onnx").run(["action"], {"observation": observations})
    assert actions.tolist() == load_student(cartpole_run).act(observations).tolist()


@pytest.mark.slow
def test_the_report_is_one_offline_file_and_names_stay_text(adapmen, cartpole_run, tmp_path):
    odd = Path(shutil.copytree(cartpole_run, tmp_path / "<script>$\\frac{$ & co"))
    (odd / "summary.json").unlink()
    assert adapmen("report", cartpole_run, odd)[0] == 0
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert "has not finished" in page
    sources = re.findall(r'(?:src|href)="(.{10})', page)
    assert sources == ["data:image"] * 10


@pytest.mark.slow
def test_a_newer_or_damaged_run_is_refused_by_name(adapmen, cartpole_run, tmp_path):
    run = Path(shutil.copytree(cartpole_run, tmp_path / "run"))
    (run / "format.json").write_text('{"format": "adapmen-run", "version": 99}')
    assert "format version 99" in adapmen("report", run)[2]
    student = run / "student.safetensors"
    student.write_bytes(student.read_bytes()[:-9])
    with pytest.raises(AdapMenError, match=r"student\.safetensors.*cut short"):
        load_student(run)


@pytest.mark.slow
def test_the_commands_own_ray_works_without_the_dashboards_process():
    script = """
import psutil, ray
from adapmen_ray.local_ray import ray_for
with ray_for(True):
    print(ray.get(ray.remote(lambda: 6 * 7).remote()), *(each.cmdline() for each in psutil.Process().children()))
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "42 [" in printed and "raylet" in printed and "dashboard.py" not in printed
