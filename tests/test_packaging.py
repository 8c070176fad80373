import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import ray
import yaml

ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_every_file_and_finds_its_presets(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    for name in ("adapmen_ray", "configs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    wanted = {path.relative_to(source) for path in (source / "adapmen_ray").rglob("*.*")}
    wanted |= {Path("adapmen_ray/presets", path.name) for path in (source / "configs").iterdir()}
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=source, check=True)
    zipfile.ZipFile(next((source / "dist").iterdir())).extractall(installed)
    assert {path for path in wanted if not (installed / path).exists()} == set()
    script = "from adapmen_ray.settings.sources import PRESETS; print(PRESETS)"
    found = subprocess.check_output([sys.executable, "-c", script], cwd=installed, text=True)
    assert Path(found.strip()) == installed / "adapmen_ray/presets"


@pytest.mark.parametrize("name", ["metadrive", "atari", "local"])
def test_cluster_files_pass_rays_own_check(name):
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(yaml.safe_load((Path(__file__).parents[1] / f"cluster/{name}.yaml").read_text()))
    validate_config(config)
    assert config["auth_mode"] == "token"
    assert all(ray.__version__ in image for key, image in config["docker"].items() if key.endswith("image"))


@pytest.mark.skipif(not shutil.which("rsync"), reason="rsync is not installed")
@pytest.mark.parametrize("name", ["metadrive", "atari", "local"])
def test_ray_up_copies_the_whole_package_and_no_results(tmp_path, name):
    from ray.autoscaler._private.command_runner import SSHCommandRunner

    source, copy = tmp_path / "source", tmp_path / "copy"
    shutil.copytree(ROOT / "adapmen_ray", source / "adapmen_ray", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / ".gitignore", source)
    wanted = {path.relative_to(source) for path in source.rglob("*")}
    (source / "runs/first").mkdir(parents=True)
    config = yaml.safe_load((ROOT / f"cluster/{name}.yaml").read_text())
    filters = SSHCommandRunner._create_rsync_filter_args(None, config)
    subprocess.run(["rsync", "--archive", *filters, f"{source}/", copy], check=True)
    assert {path.relative_to(copy) for path in copy.rglob("*")} == wanted
