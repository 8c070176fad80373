"""A run on Ray's fake autoscaler. Run it in a PID namespace, whose end is also that of the nodes."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import ray
from toys import settings_of

from adapmen_ray.fleet import placement
from adapmen_ray.fleet.learner_client import LearnerClient
from adapmen_ray.fleet.planning import make_job
from adapmen_ray.fleet.worker_group import WorkerGroup

assert os.getpid() == 1, __doc__
scratch = tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True)  # A socket's path must be short.
os.environ["RAY_TMPDIR"] = scratch.name
store = {"object_store_memory": 100 * 2**20}
resources = {"head": {"CPU": 0}, "rollouts": {"CPU": 1}, "gpu": {"CPU": 0, "GPU": 1}}
config = {
    "cluster_name": "fake",
    "max_workers": 4,
    "provider": {
        "type": "fake_multinode",
        "use_node_id_as_ip": True,
        "disable_node_updaters": True,
        "disable_launch_config_check": True,
    },
    "head_node_type": "head",
    "available_node_types": {
        name: {"resources": each | store, "node_config": {}, "max_workers": 2 * (name != "head")}
        for name, each in resources.items()
    },
    "auth": {},
    "file_mounts": {},
    "cluster_synced_files": [],
    "upscaling_speed": 1.0,
    "idle_timeout_minutes": 5,
    **{
        key: []
        for key in (
            "initialization_commands",
            "setup_commands",
            "head_setup_commands",
            "worker_setup_commands",
            "head_start_ray_commands",
            "worker_start_ray_commands",
        )
    },
}
Path(os.environ["RAY_TMPDIR"], "cluster.json").write_text(json.dumps(config))
start = "ray start --head --num-cpus=0 --include-dashboard=false --autoscaling-config=$RAY_TMPDIR/cluster.json"
options = {"RAY_FAKE_CLUSTER": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1", "RAY_enable_autoscaler_v2": "0"}
subprocess.run(start, shell=True, check=True, env=os.environ | options)
ray.init("auto")
job = make_job(settings_of(actors=2, min_actors=2, actor_timeout=90, **{"learner.device": "gpu"}))
where = placement.place(job.settings, placement.ActorNeeds())
workers, learner = WorkerGroup(job, where), LearnerClient(job, where.learner, None)
workers.wait_until_ready()
gpus = ray.get(learner.actor.handle.__ray_call__.remote(lambda _: ray.get_gpu_ids()))
print(f"{len(workers.ready)} actors ready, and the learner holds {len(gpus)} GPU", flush=True)
