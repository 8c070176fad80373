import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import ray
import torch
import yaml

ROOT = Path(__file__).parents[2]


def cluster_file(name):
    return yaml.safe_load((ROOT / f"cluster/{name}.yaml").read_text())


@pytest.mark.skipif(sys.version_info < (3, 11), reason="The cluster files need Ray 2.61, which has no wheel for 3.10")
@pytest.mark.parametrize("name", ["metadrive", "atari", "local"])
def test_cluster_files_pass_rays_own_check(name):
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(cluster_file(name))
    validate_config(config)
    assert config["auth_mode"] == "token"
    assert all(ray.__version__ in image for key, image in config["docker"].items() if key.endswith("image"))


@pytest.mark.parametrize("name", ["metadrive", "atari"])
def test_aws_nodes_follow_a_current_image_check_their_gpu_and_keep_runs_on_the_host(name):
    config = cluster_file(name)
    images = [kind["node_config"]["ImageId"] for kind in config["available_node_types"].values()]
    assert all(image.startswith("resolve:ssm:") and "/latest/" in image for image in images)
    assert config["head_setup_commands"][0].endswith("cluster/check_gpu.py")
    assert config["docker"]["head_run_options"][0].endswith(":/home/ray/runs")


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_set_up_stops_where_torch_cannot_use_the_gpu():
    with pytest.raises(SystemExit, match=r"THE GPU CANNOT BE USED.*(Install|Update)"):
        runpy.run_path(str(ROOT / "cluster/check_gpu.py"))


def test_every_compose_node_has_an_object_store_that_fits_its_shared_memory():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"].values()
    nodes = [service for service in services if service["command"].startswith("ray start")]
    stores = [int(node["command"].partition("--object-store-memory=")[2].split()[0]) for node in nodes]
    assert len(nodes) == 3 and {node["shm_size"] for node in nodes} == {"2gb"} and max(stores) < 0.9 * 2**31


def test_each_compose_image_is_built_once_and_only_the_gpus_has_cuda():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    assert [name for name, service in services.items() if "build" in service] == ["head", "gpu"]
    gpu = services.pop("gpu")
    assert {service["image"] for service in services.values()} == {services["head"]["image"]} != {gpu["image"]}
    assert gpu["build"]["args"] == {"TORCH": "cuda"} and "ARG TORCH=cpu" in (ROOT / "Dockerfile").read_text()


@pytest.mark.parametrize("name", ["metadrive", "atari", "local"])
def test_a_node_chooses_its_torch_before_it_installs_the_package(name):
    commands = "\n".join(cluster_file(name)["setup_commands"])
    assert commands.index("scripts/cpu-torch") < commands.index("[cluster]")


@pytest.mark.parametrize("has_gpu", [False, True])
def test_only_a_node_without_a_gpu_takes_torchs_cpu_build(tmp_path, monkeypatch, has_gpu):
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\nexit {int(not has_gpu)}\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    asked = subprocess.check_output([ROOT / "scripts/cpu-torch", "echo"], text=True)
    assert asked == "" if has_gpu else asked.endswith("/whl/cpu --no-deps torch\n")


@pytest.mark.slow
def test_atari_and_its_clip_need_no_opencv(tmp_path):
    script = """
import sys
sys.modules["cv2"] = None
import adapmen_ray.plugins.human.service
settings = {"steps": 400, "learner.updates": 1, "threshold": {"rule": "fixed", "p": 0.1}}
settings |= {"eval.points": 0, "eval.episodes": 0}
adapmen_ray.train("ALE/Pong-v5", "atari-pong", "run", env_kwargs={"max_num_frames_per_episode": 80}, **settings)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert (tmp_path / "run/clip.webp").exists()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("rsync"), reason="rsync is not installed")
@pytest.mark.parametrize("name", ["metadrive", "atari", "local"])
def test_what_ray_up_copies_builds_a_whole_package_that_runs(tmp_path, name):
    from ray.autoscaler._private.command_runner import SSHCommandRunner

    copy, installed = tmp_path / "copy", tmp_path / "installed"
    filters = SSHCommandRunner._create_rsync_filter_args(None, cluster_file(name))
    subprocess.run(["rsync", "--archive", *filters, f"{ROOT}/", copy], check=True)
    assert not any((copy / left_out).exists() for left_out in ("runs", ".venv", ".git"))
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=copy, check=True)
    zipfile.ZipFile(next((copy / "dist").iterdir())).extractall(installed)
    wanted = {path.relative_to(ROOT) for path in (ROOT / "adapmen_ray").rglob("*.*") if path.suffix != ".pyc"}
    wanted |= {Path("adapmen_ray/presets", path.name) for path in (ROOT / "configs").iterdir()}
    assert {path for path in wanted if not (installed / path).exists()} == set()
    script = "import adapmen_ray.fleet.training; from adapmen_ray.settings.sources import PRESETS; print(PRESETS)"
    found = subprocess.check_output([sys.executable, "-c", script], cwd=installed, text=True)
    assert Path(found.strip()) == installed / "adapmen_ray/presets"
