"""Generate the Python stubs from the proto files. With --check, only say whether they are current."""

import argparse
import sys
import tempfile
from importlib.resources import files
from pathlib import Path

from grpc_tools import protoc

PROTO = Path(__file__).resolve().parent
PACKAGE = Path("feedertwin", "api", "v1")
TARGET = PROTO.parent / "shared" / PACKAGE


def generate() -> dict[str, str]:
    """The stubs' text, by file name."""
    sources = sorted((PROTO / PACKAGE).glob("*.proto"))
    services = [source for source in sources if source.stem.endswith("_service")]
    tools = Path(sys.executable).parent
    common = ["protoc", f"-I{PROTO}", f"-I{files('grpc_tools') / '_proto'}"]
    common += [f"--plugin={tools / name}" for name in ("protoc-gen-mypy", "protoc-gen-mypy_grpc")]
    with tempfile.TemporaryDirectory() as out:
        for options, chosen in (
            ([f"--python_out={out}", f"--mypy_out=quiet:{out}"], sources),
            ([f"--grpc_python_out={out}", f"--mypy_grpc_out=quiet:{out}"], services),
        ):
            if chosen and protoc.main([*common, *options, *map(str, chosen)]):
                sys.exit("protoc failed")
        return {path.name: path.read_text(encoding="utf-8") for path in Path(out, PACKAGE).iterdir()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="change nothing, and fail if a stub is out of date")
    check = parser.parse_args().check
    wanted = generate()
    found = {path.name: path.read_text(encoding="utf-8") for path in TARGET.glob("*_pb2*.py*")}
    stale = sorted(name for name in wanted.keys() | found.keys() if wanted.get(name) != found.get(name))
    if check and stale:
        print(f"out of date: {', '.join(stale)}; run python proto/generate.py", file=sys.stderr)
        return 1
    for name in stale:
        if name in wanted:
            (TARGET / name).write_text(wanted[name], encoding="utf-8")
        else:
            (TARGET / name).unlink()
    return 0


if __name__ == "__main__":
    sys.exit(main())
