"""Usage: python -m benchmarks [NAME ...]. Each runs in a process of its own. Keep the machine otherwise idle."""

import os
import subprocess
import sys

NAMES = ("metadrive_step", "rollout", "time_to_500", "scaling", "overlap", "memory", "capacity")
NEED_ROOT = ("ray_submit", "faults")  # These run only by name.

if unknown := set(sys.argv[1:]) - {*NAMES, *NEED_ROOT}:
    sys.exit(f"There is no benchmark {unknown.pop()}. Choose from {', '.join(NAMES + NEED_ROOT)}.")
one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
for name in sys.argv[1:] or NAMES:
    print(f"\n## {name}", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=os.environ | one_thread, check=True)
