"""Run each benchmark in a process of its own.

Keep the machine otherwise idle. Usage: python -m benchmarks [NAME ...]
"""

import os
import shlex
import subprocess
import sys

NAMES = (
    "metadrive_step",
    "rollout",
    "forward_pass",
    "time_to_500",
    "scaling",
    "driver",
    "overlap",
    "memory",
    "capacity",
)
NAMES += ("atari_rollout", "atari_memory", "atari_random", "console_latency", "expert_pool", "planner", "hidden_state")
NAMES += ("image_learner", "whole_jobs", "verdicts", "many_copies", "two_cameras", "sooner")
BY_NAME_ONLY = ("ray_submit", "faults", "teaching", "plans")  # The first two need root, and the others take long.
BY_NAME_ONLY += ("model_parity", "outside", "robots", "envpool_tasks")

if unknown := set(sys.argv[1:]) - {*NAMES, *BY_NAME_ONLY}:
    sys.exit(f"There is no benchmark {unknown.pop()}. Choose from {', '.join(NAMES + BY_NAME_ONLY)}.")
one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
for name in sys.argv[1:] or NAMES:
    print(f"\n## {name}", flush=True)
    command = [sys.executable, "-m", f"benchmarks.{name}"]
    if name in ("outside", "robots"):  # Each has an environment of its own, and takes arguments.
        command = [f".venv-{name}/bin/python", *command[1:], *shlex.split(os.environ.get(name.upper(), ""))]
    elif name == "envpool_tasks":
        command = [".venv-robots/bin/python", *command[1:]]
    subprocess.run(command, env=os.environ | one_thread, check=True)
