"""Run a head and its workers on this machine, each with its own network, processes, /tmp and home. This needs root."""

import contextlib
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

BRIDGE = "192.0.2.1"
# A node's files start empty. The bootstrap file keeps Ray from asking a cloud's metadata service.
_BOOT = """set -e
mount -t tmpfs node /tmp; mount -t tmpfs node /run; mount -t tmpfs node /dev/shm
mkdir /tmp/home /run/sshd
echo '{{}}' > /tmp/home/ray_bootstrap_config.yaml
sed 's#^root:.*#root:x:0:0::/tmp/home:/bin/bash#' /etc/passwd > /run/passwd; mount --bind /run/passwd /etc/passwd
printf '127.0.0.1 localhost\\n{address} {name}\\n192.0.2.10 head\\n' > /run/hosts; mount --bind /run/hosts /etc/hosts
hostname {name}; ip link set lo up; touch /run/booted
while true; do sleep 1000; done
"""


def _run(command: str) -> None:
    subprocess.run(command, shell=True, check=True)


class Node:
    def __init__(self, name: str, address: str) -> None:
        self.name, self.address = name, address
        namespaces = ["unshare", "--net", "--pid", "--mount-proc", "--uts", "--kill-child"]
        self._holder = psutil.Popen([*namespaces, "bash", "-c", _BOOT.format(name=name, address=address)])
        while not (self._holder.children() and self.path("/run/booted").exists()):
            assert self._holder.poll() is None, "Cannot make the namespaces. Run this as root."
            time.sleep(0.05)
        _run(f"ip link add {name} master cluster up type veth peer name eth0 netns {self._init.pid}")
        self.run(f"ip address add {address}/24 dev eth0 && ip link set eth0 up && ip route add default via {BRIDGE}")

    @property
    def _init(self) -> psutil.Process:
        return self._holder.children()[0]

    def path(self, inside: str) -> Path:
        return Path(f"/proc/{self._init.pid}/root{inside}")

    def start(self, command: str) -> psutil.Popen:
        """Start a command on the node. Its output goes to the node's /tmp/log."""
        environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_ENABLE_WINDOWS")}
        environment |= {"HOME": "/tmp/home", "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
        enter = shlex.split(f"nsenter --target {self._init.pid} --net --pid --mount --uts bash -c")
        return psutil.Popen([*enter, f"cd; exec >>/tmp/log 2>&1 </dev/null; {command}"], env=environment)

    def run(self, command: str) -> None:
        assert self.start(command).wait() == 0, self.path("/tmp/log").read_text()[-3000:]

    def processes(self, title: str = "") -> list[psutil.Process]:
        """Return the daemons of this node whose command line contains `title`."""
        found = []
        for process in self._init.children(recursive=True):
            with contextlib.suppress(psutil.Error):
                found += [process] * (title in " ".join(process.cmdline()))
        return found

    def set_link(self, state: str) -> None:
        _run(f"ip link set {self.name} {state}")

    def close(self) -> None:
        _run(f"ip link delete {self.name}")
        self._holder.kill()


@contextlib.contextmanager
def head_and(*workers: str) -> Iterator[list[Node]]:
    assert set(psutil.net_if_addrs()) <= {"lo"}, "Run this through `make bench` as root, which isolates the network."
    _run(f"ip link add cluster up type bridge && ip address add {BRIDGE}/24 dev cluster")
    with contextlib.ExitStack() as stack:
        stack.callback(_run, "ip link delete cluster")
        names = ("head", *workers)
        yield [stack.enter_context(contextlib.closing(Node(n, f"192.0.2.{10 + i}"))) for i, n in enumerate(names)]
