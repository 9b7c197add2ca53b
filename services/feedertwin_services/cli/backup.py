"""`feedertwin backup`."""

import argparse
from pathlib import Path

from feedertwin_services.cli.remote import opened_store
from feedertwin_services.runtime.settings import add_settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the zip file to write")
    add_settings(parser, ["store"])


def run(args: argparse.Namespace) -> int:
    from feedertwin_services.runtime.store.archive import backup

    with opened_store(args, must_exist=True) as connection:
        count = backup(connection, args.file)
    print(f"saved {count:,} feeder{'s' * (count != 1)} to {args.file}")
    return 0
