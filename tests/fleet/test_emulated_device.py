"""Training runs on a device that refuses to mix with the CPU and counts transfers, in a process of its own."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
SCRIPT = ROOT / "tests/support/on_emulated_device.py"
NAMES = re.findall(r'(?m)^    "([^"]+)": "', SCRIPT.read_text().partition("CASES = ")[2].partition("}")[0])
ON_THE_DEVICE = [name for name in NAMES if not name.startswith(("in NumPy", "paid"))]
# These are the package's dependencies that `make gpu-check` does not install.
HEAVY = "ray aiohttp ale_py cv2 matplotlib metadrive msgpack onnxscript pandas rich stable_baselines3 tensorboard"


@pytest.fixture(scope="module")
def seen():
    return json.loads(subprocess.check_output([sys.executable, SCRIPT]))


@pytest.fixture
def runs(seen, name):
    assert "error" not in seen[name], seen[name]["error"]
    return seen[name]["emulated"], seen[name]["cpu"]


def test_the_device_counts_transfers_and_refuses_a_mix(seen):
    assert seen["device"][:2] == [2, 2] and "same device" in seen["device"][2]
    assert len(ON_THE_DEVICE) >= 10


@pytest.mark.parametrize("name", NAMES)
def test_no_gradient_step_has_a_transfer_and_the_result_is_the_cpus(runs):
    emulated, cpu = runs
    assert len(emulated["gradient steps"]) >= 9 and not any(emulated["gradient steps"])
    assert emulated["survives a checkpoint"] and emulated["counts"] == cpu["counts"]
    assert (emulated["loss"], emulated["return"]) == pytest.approx((cpu["loss"], cpu["return"]), rel=0.02)


@pytest.mark.parametrize("name", ON_THE_DEVICE)
def test_a_rollout_step_has_at_most_two_transfers(runs, name):
    assert (runs[0]["stays on the device"], runs[1]["stays on the device"]) == (True, False)
    for request in runs[0]["requests"]:
        # ManiSkill must be told which copies to reset, and DAgger who acts. A request has a few transfers of its own.
        each = 2 if "ManiSkill" in name or "dagger" in name else 1
        assert request["to host"] + request["to device"] <= each * request["steps"] + (6 if "Q" in name else 4)


@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith("paid")])
def test_paid_queries_leave_the_other_observations_on_the_device(runs):
    assert runs[0]["stays on the device"] and all(request["labels"] for request in runs[0]["requests"][:-1])


@pytest.mark.parametrize("name", ["vectors", "paid, under a budget", "in NumPy, an ensemble"])
def test_the_student_is_tested_on_the_device_and_only_its_weights_go_there(runs):
    assert runs[0]["uploads of a test"] <= runs[0]["weights"] + 1  # The new network, and then the student's values.


def test_frames_stay_on_the_device_until_it_is_full(seen):
    assert seen["frames"] == [[0, True], [1, True]]


def test_the_gpu_check_passes_without_ray_and_fails_without_a_gpu(tmp_path):
    for name in HEAVY.split():
        (tmp_path / f"{name}.py").write_text(f"raise ModuleNotFoundError('No module named {name}', name={name!r})")
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}", "CUDA_VISIBLE_DEVICES": ""}
    emulated, real = (
        subprocess.run([sys.executable, *words], env=environment, capture_output=True, text=True)
        for words in ([SCRIPT, "gpu-check"], ["-m", "benchmarks.gpu_check"])
    )
    assert (emulated.returncode, emulated.stdout.count(": agrees")) == (0, 3), emulated.stdout + emulated.stderr
    assert real.returncode == 1 and real.stderr.startswith("There is no GPU to check.")
