"""The process that runs an OpenDSS script: `python -m … MASTER ANSWER SKIP_UNSUPPORTED`."""

import pickle
import sys
from pathlib import Path

from dss import DSS, DSSException

from feedertwin.errors import InputError
from feedertwin.formats.opendss.circuit import read_circuit
from feedertwin.formats.opendss.script import Script, one_line
from feedertwin.network.feeder import Feeder


def _import(master: Path, skip_unsupported: bool) -> Feeder:
    DSS.AllowForms = DSS.AllowEditor = DSS.AllowChangeDir = DSS.AllowDOScmd = False
    DSS.DataPath = str(Path.cwd())
    script = Script(DSS, Path.cwd())
    script.run(master)
    try:
        if not DSS.NumCircuits:
            raise InputError("it defines no circuit; give the master file, which has `New Circuit.name`")
        return read_circuit(script, skip_unsupported=skip_unsupported)
    except (InputError, DSSException) as error:
        raise InputError(f"{master}: {one_line(error)}") from None


def main() -> None:
    master, answer, skip_unsupported = sys.argv[1:]
    result: Feeder | str
    try:
        result = _import(Path(master), skip_unsupported == "True")
    except InputError as error:
        result = str(error)
    Path(answer).write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    main()
