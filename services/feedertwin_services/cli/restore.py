"""`feedertwin restore`."""

import argparse
from pathlib import Path

from feedertwin_services.cli.remote import opened_store
from feedertwin_services.runtime.settings import add_settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a file that `feedertwin backup` wrote")
    parser.add_argument("--replace", action="store_true", help="delete the feeders and events that the store has")
    add_settings(parser, ["store"])


def run(args: argparse.Namespace) -> int:
    from feedertwin_services.runtime.store.archive import restore

    with opened_store(args, must_exist=False) as connection:
        count = restore(connection, args.file, replace=args.replace)
    print(f"restored {count:,} feeder{'s' * (count != 1)} from {args.file}")
    return 0
