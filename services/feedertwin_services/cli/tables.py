"""Arguments that say how to read tables which do not say it themselves."""

import argparse
from contextlib import suppress

from feedertwin.formats.tables.dialect import Dialect


def add_dialect_arguments(parser: argparse.ArgumentParser) -> None:
    """Every kind of table asks for these, and a verb may read several kinds."""
    with suppress(argparse.ArgumentError):
        parser.add_argument("--decimal", choices=("point", "comma"), help="the tables' decimal mark, if it is unclear")
        parser.add_argument("--dates", choices=("day-first", "month-first"), help="how to read 01/02/2024")
        parser.add_argument("--encoding", metavar="NAME", help="the tables' encoding, if not Unicode or Windows-1252")


def dialect_of(args: argparse.Namespace) -> Dialect:
    return Dialect(decimal=args.decimal, dates=args.dates, encoding=args.encoding)


def add_quality_argument(parser: argparse.ArgumentParser) -> None:
    purpose = "the quality flags that mean good, if they are unusual"
    parser.add_argument("--good-quality", type=lambda flags: flags.split(","), metavar="A,B", help=purpose)
