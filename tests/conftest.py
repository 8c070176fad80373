import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

# Before Ray is imported, so that a bare `pytest` also keeps it off the network and out of the user's home.
_home = tempfile.TemporaryDirectory(prefix="adapmen-home-")
Path(_home.name, "ray_bootstrap_config.yaml").write_text("{}\n")
os.environ |= {"HOME": _home.name, "RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
os.environ["OMP_NUM_THREADS"] = "1"  # Two files run at once, and threads that spin would starve each other.
os.environ.pop("RAY_ADDRESS", None)
_support = str(Path(__file__).with_name("support"))  # Actors import the test environments from here.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [_support, os.environ.get("PYTHONPATH")]))

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def cluster(request):
    """Real Ray with two CPUs, or with the module's CLUSTER resources."""
    import ray

    ray.init("local", include_dashboard=False, **getattr(request.module, "CLUSTER", {"num_cpus": 2, "num_gpus": 0}))
    yield
    ray.shutdown()


@pytest.fixture
def counters():
    import counters

    counters.LOG.write_text("")
    counters.LOG.with_suffix(".died").unlink(missing_ok=True)
    return counters


@pytest.fixture
def adapmen(capsys, tmp_path, monkeypatch):
    """Run the command in this process, from an empty folder. Returns its exit code, output and errors."""
    from adapmen_ray.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*words):
        capsys.readouterr()
        code = main([str(word) for word in words])
        return code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def cartpole_run(tmp_path_factory):
    """A finished run of the preset. Tests only read it."""
    from adapmen_ray.cli.main import main

    out = tmp_path_factory.mktemp("runs") / "cartpole"
    assert main(["train", "cartpole", "eval.episodes=5", "eval.points=3", "--out", str(out)]) == 0
    return out
