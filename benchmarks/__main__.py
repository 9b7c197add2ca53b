"""Run the benchmarks in turn: `python -m benchmarks [NAME...]`.

A benchmark is a file here with a `main()`. Each gets a process of its own, on one thread, so that none inherits
another's memory or caches.
"""

import argparse
import os
import platform
import subprocess
import sys
from pathlib import Path

_FOLDER = Path(__file__).parent
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


def _run_all() -> int:
    known = sorted(path.stem for path in _FOLDER.glob("[!_]*.py") if "\ndef main(" in path.read_text(encoding="utf-8"))
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Run the benchmarks in turn.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(known)}; by default all")
    names = parser.parse_args().names or known
    if unknown := set(names) - set(known):
        parser.error(f"there is no benchmark {min(unknown)}; use any of {', '.join(known)}")

    print(f"Python {platform.python_version()} on {platform.machine()}, {os.cpu_count()} cores")
    failed = []
    for name in names:
        print(f"\n## {name}\n", flush=True)
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        if subprocess.run(command, cwd=_FOLDER.parent, env=os.environ | _ONE_THREAD).returncode:
            failed.append(name)
    if failed:
        print(f"\nThese did not finish: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(_run_all())
