"""Run the real `ray up`, `ray submit` and `ray down` with cluster/local.yaml, over ssh, on three nodes. It needs sshd.

The nodes have Python and cannot see this checkout. Their pip reads the folder of wheels that `make` has filled.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyarrow.parquet as pq
import yaml

from adapmen_ray.registry import SHIPPED_EXPERTS
from benchmarks.nodes import Node, head_and

CHECKOUT, BIN = Path(__file__).parents[1], Path(sys.executable).parent
EXPERT = "import wheel_angle\ndef drive(observation): return [wheel_angle.towards_centre(observation), 0.3]\n"
HELPER = "def towards_centre(observation): return float(open('mine/gain.txt').read()) * (observation[8] - 0.5)\n"


def strip_bare(node: Node) -> None:
    node.run(f"mkdir /run/wheels && mount --bind {CHECKOUT}/.venv-wheels /run/wheels && mount -t tmpfs none {CHECKOUT}")
    node.path("/tmp/home/.pip").mkdir()
    node.path("/tmp/home/.pip/pip.conf").write_text("[global]\nno-index = true\nfind-links = /run/wheels\n")


def serve_ssh(node: Node, key: Path) -> None:
    node.path("/tmp/home/.bashrc").write_text(f'PATH="{sys.base_prefix}/bin:$PATH"\n')  # Python, with no packages.
    node.path("/tmp/keys").write_text(key.with_suffix(".pub").read_text())
    node.run("ssh-keygen -q -t ed25519 -N '' -f /tmp/host-key && echo '. ~/.bashrc' > .profile")
    node.run("/usr/sbin/sshd -f /dev/null -h /tmp/host-key -o AuthorizedKeysFile=/tmp/keys -o StrictModes=no")


def cluster_file(key: Path) -> Path:
    config = yaml.safe_load((CHECKOUT / "cluster/local.yaml").read_text())
    config["auth"] = {"ssh_user": "root", "ssh_private_key": str(key)}
    config["head_start_ray_commands"][-1] += " --num-cpus=0"  # So that every rollout actor is on a worker.
    key.with_name("cluster.yaml").write_text(yaml.safe_dump(config))
    return key.with_name("cluster.yaml")


def ray(*words: object, during: object = None) -> None:
    print("ray", *words, flush=True)
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(
            [BIN / "ray", *map(str, words)], cwd=CHECKOUT, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
        while process.poll() is None:
            time.sleep(1)
            if callable(during):
                during()
        log.seek(0)
        assert process.returncode == 0, log.read()[-4000:]


if __name__ == "__main__":
    with head_and("worker1", "worker2") as nodes, tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        os.environ["RAY_TMPDIR"] = name  # The launcher keeps its record of the cluster there.
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", scratch / "key"], check=True)
        for node in nodes:
            strip_bare(node)
            serve_ssh(node, scratch / "key")
        (mine := scratch / "mine").mkdir()
        (mine / "driver.py").write_text(EXPERT)
        (mine / "wheel_angle.py").write_text(HELPER)
        (mine / "gain.txt").write_text("2")
        shutil.copy(SHIPPED_EXPERTS["metadrive"], mine / "q.safetensors")
        cluster, hosts = cluster_file(scratch / "key"), set()
        ray("up", "--yes", "--no-config-cache", cluster)
        ray("rsync-up", cluster, f"{mine}/", "mine/")
        words = "metadrive actors=4 min_actors=4 steps=4000 expert=mine/driver.py:drive expert_q=mine/q.safetensors"
        words += " eval.episodes=2 eval.points=0 eval.clip=false --out runs/first"
        watch = lambda: hosts.update(node.name for node in nodes if node.processes("ray::RolloutActor"))  # noqa: E731
        ray("submit", cluster, "cluster/train.py", "--", *words.split(), during=watch)
        ray("rsync-down", cluster, "runs/first/", f"{scratch}/first/")
        summary = json.loads((scratch / "first/summary.json").read_text())
        actors = set(pq.read_table(scratch / "first/labels")["actor"].to_pylist())
        print(f"{summary['env_steps']:,} steps and {summary['labels']:,} labels, from actors {actors} on {hosts}")
        assert hosts == {"worker1", "worker2"}
        assert not any(node.path("/tmp/home/mine").exists() for node in nodes[1:])
        ray("down", "--yes", cluster)
