"""The arguments of every verb that reads measurements."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from feedertwin_services.cli import common
from feedertwin_services.cli.tables import add_dialect_arguments, add_quality_argument, dialect_of

if TYPE_CHECKING:
    from feedertwin.formats.measurements import ScanFile
    from feedertwin.network.feeder import Feeder
    from feedertwin.network.network import Network


def add_scan_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("measurements", type=Path, metavar="MEASUREMENTS", help="a table: CSV, .xlsx or Parquet")
    parser.add_argument("--point-map", type=Path, metavar="FILE", help="what each tag of a historian's export measures")
    parser.add_argument(
        "--window",
        type=common.number(0, 86400),
        default=10.0,
        metavar="SECONDS",
        help="readings this close together are one scan, until a meter comes again (10)",
    )
    add_quality_argument(parser)
    add_dialect_arguments(parser)


def load_scans(args: argparse.Namespace, feeder: "Feeder | Network") -> "ScanFile":
    from feedertwin.formats.measurements import read_scans

    scans = read_scans(
        args.measurements,
        feeder,
        point_map=args.point_map,
        window_s=args.window,
        good_quality=args.good_quality,
        dialect=dialect_of(args),
    )
    for text in scans.notes:
        common.note(text)
    return scans
