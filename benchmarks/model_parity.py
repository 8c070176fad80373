"""Run the parity tests on older versions of rsl_rl and skrl. The Makefile installs each into a folder of its own."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
TESTS = {"rsl-rl-lib": "test_rsl_rl.py", "skrl": "test_skrl.py"}


def main() -> None:
    folders = sorted((ROOT / ".venv-parity").glob("*==*"))
    if not folders:
        sys.exit("No older library is installed. Run: make bench ARGS=model_parity")
    print("| Library | Result |\n|---|---|")
    failures = []
    for folder in folders:
        test = ROOT / "tests" / "experts" / TESTS[folder.name.partition("==")[0]]
        paths = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
        command = [sys.executable, "-m", "pytest", str(test), "--tb=short", "--disable-warnings"]
        done = subprocess.run(command, env=os.environ | {"PYTHONPATH": paths}, capture_output=True, text=True)
        print(f"| {folder.name} | {(done.stdout.splitlines() or ['no output'])[-1]} |", flush=True)
        if done.returncode:
            failures.append(done.stdout + done.stderr)
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    main()
