"""`feedertwin import`."""

import argparse
from pathlib import Path

from feedertwin.errors import printable
from feedertwin_services.cli import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="the model file to write")


def run(args: argparse.Namespace) -> int:
    from feedertwin.errors import InputError
    from feedertwin.formats.models import write_model

    if args.output.suffix.lower() == ".dss":
        raise InputError(f"{args.output}: the native file is JSON, and would replace an OpenDSS file; name it .json")
    feeder = common.load_model(args)
    write_model(feeder, args.output)
    kinds = "sources", "lines", "transformers", "capacitors", "reactors", "loads", "generators"
    counts = [(len(getattr(feeder, kind)), kind) for kind in kinds]
    held = ", ".join(f"{count:,} {kind if count > 1 else kind[:-1]}" for count, kind in counts if count)
    print(printable(f"{args.output}: {feeder.name}, with {held}"))
    return 0
