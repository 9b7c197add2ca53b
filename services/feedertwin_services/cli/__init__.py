"""The `feedertwin` command. Each verb is a module with `add_arguments` and `run`, imported only when asked for."""

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from keyword import iskeyword

from feedertwin.errors import FeedertwinError, InputError

_VERBS = {
    "estimate": "estimate the state and say what is wrong, scan by scan",
    "powerflow": "solve a power flow",
    "import": "convert a model to the native file",
    "example": "write example models and tables to a folder",
    "demand": "aggregate bills and typical curves into demand",
    "allocate": "adjust that demand to the live meters",
    "curves": "learn typical curves from smart-meter history",
    "observe": "analyse observability and redundancy",
    "place": "choose where the next meters should go",
    "screen": "screen switching, load growth and new generation",
    "demo": "run the whole platform on a simulated utility",
    "serve": "run one service, or all of them",
    "load": "put a feeder on a running platform",
    "replay": "stream a file of measurements to a running platform",
    "watch": "follow a running platform's snapshots or events",
    "backup": "save all that the platform stores",
    "restore": "bring a backup back",
}
_BAD_INPUT, _INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    # Our matrices are small blocks, on which threads only cost time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    atexit.register(gc.freeze)  # or Python spends a third of a second collecting the libraries' objects as it ends
    parser = argparse.ArgumentParser(prog="feedertwin", description="A real-time digital twin of distribution feeders.")
    parser.add_argument("--version", action="store_true", help="print the version")
    verbs = parser.add_subparsers(dest="verb", metavar="COMMAND")
    for verb, purpose in _VERBS.items():
        command = verbs.add_parser(verb, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        if argv[:1] == [verb]:
            module = import_module(f"{__name__}.{verb}{'_' * iskeyword(verb)}")
            module.add_arguments(command)
    args = parser.parse_args(argv)
    if args.version:
        print(f"feedertwin {import_module('importlib.metadata').version('feedertwin')}")
        return 0
    if args.verb is None:
        parser.print_help()
        return _BAD_INPUT
    try:
        return int(module.run(args))
    except FeedertwinError as error:
        print(f"feedertwin: {error}", file=sys.stderr)
        return _BAD_INPUT if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        print(f"feedertwin: {error.filename or args.verb}: {error.strerror or error}", file=sys.stderr)
        return _BAD_INPUT
