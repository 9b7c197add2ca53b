"""`feedertwin demand`, and the arguments of every verb that takes customers and curves."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from feedertwin_services.cli.tables import add_dialect_arguments

if TYPE_CHECKING:
    from feedertwin.network.feeder import Feeder


def add_demand_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--customers", type=Path, action="append", metavar="FILE", help="customers' monthly energy")
    parser.add_argument("--curves", type=Path, metavar="FILE", help="the classes' typical curves")
    add_dialect_arguments(parser)


def load_demand(args: argparse.Namespace, feeder: "Feeder") -> Any:
    return None
