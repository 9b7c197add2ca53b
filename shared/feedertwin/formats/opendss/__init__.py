"""Import of OpenDSS models.

An OpenDSS file is a script that may change folder, write files or crash its engine, so it runs in a child process
inside a scratch folder. No service ever accepts one.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

from feedertwin.errors import InputError
from feedertwin.network.feeder import Feeder

_TIME_LIMIT_S = 900


def read_opendss(master: Path, *, skip_unsupported: bool = False) -> Feeder:
    with tempfile.TemporaryDirectory(prefix="feedertwin-") as scratch:
        answer = Path(scratch, "answer")
        command = [
            sys.executable,
            "-m",
            f"{__name__}.child",
            str(master.absolute()),
            str(answer),
            str(skip_unsupported),
        ]
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(str(Path(p).absolute()) for p in sys.path)}
        try:
            done = subprocess.run(
                command,
                cwd=scratch,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=_TIME_LIMIT_S,
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"{master}: OpenDSS ran for {_TIME_LIMIT_S} s; remove long simulations from it") from None
        if done.returncode or not answer.exists():
            last = (done.stderr.decode(errors="replace").strip().splitlines() or [f"status {done.returncode}"])[-1]
            raise InputError(f"{master}: OpenDSS stopped while reading it: {last}")
        # Written just now by our own child, in a folder that only this user can enter.
        result = pickle.loads(answer.read_bytes())
    if isinstance(result, str):
        raise InputError(result)
    assert isinstance(result, Feeder)
    return result
