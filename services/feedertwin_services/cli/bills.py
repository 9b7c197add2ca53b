"""The arguments of every verb that takes customers and curves."""

import argparse
import re
from datetime import date, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from feedertwin.errors import InputError
from feedertwin_services.cli import common
from feedertwin_services.cli.tables import add_dialect_arguments, dialect_of

if TYPE_CHECKING:
    from feedertwin.demand.aggregation import Demand
    from feedertwin.demand.curves import Curves
    from feedertwin.demand.customers import Customers
    from feedertwin.network.feeder import Feeder


def add_customers_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--customers",
        type=Path,
        action="append",
        metavar="FILE",
        help="customers and their monthly energy, or the BDGD's UCBT, UCMT or UGBT; may be repeated",
    )
    parser.add_argument("--holidays", metavar="DATES", help="days that count as Sundays: 2024-12-25,… or a table")
    add_dialect_arguments(parser)


def add_demand_arguments(parser: argparse.ArgumentParser) -> None:
    add_customers_arguments(parser)
    parser.add_argument("--curves", type=Path, metavar="FILE", help="the classes' typical curves, or the BDGD's CRVCRG")
    parser.add_argument(
        "--power-factor",
        action="append",
        default=[],
        metavar="[CLASS=]PF",
        help="of one class, or of all that have none (0.92); may be repeated",
    )
    parser.add_argument("--shapes", action="store_true", help="without customers, follow the model's daily shapes")


def load_customers(args: argparse.Namespace) -> "Customers | None":
    from feedertwin.formats.billing import read_customers

    return read_customers(*args.customers, dialect=dialect_of(args), note=common.note) if args.customers else None


def load_holidays(args: argparse.Namespace) -> set[date]:
    from feedertwin.formats.billing import read_holidays

    if not args.holidays:
        return set()
    if Path(args.holidays[:255]).exists() or not re.fullmatch(r"[\d ,./-]+", args.holidays):
        return read_holidays(args.holidays, dialect=dialect_of(args))
    return {time_of("--holidays", word, args).date() for word in args.holidays.split(",") if word.strip()}


def load_demand(args: argparse.Namespace, feeder: "Feeder") -> "Demand | None":
    """None if the model's own loads are to serve."""
    if args.curves and not args.customers:
        raise InputError("--curves needs --customers")
    if (args.power_factor or args.holidays) and not args.curves:
        raise InputError(f"{'--holidays' if args.holidays else '--power-factor'} needs --customers and --curves")
    if not args.customers and not args.shapes:
        return None
    from feedertwin.demand.aggregation import Demand

    curves = load_curves(args) if args.curves else None
    demand = Demand(feeder, load_customers(args), curves, holidays=load_holidays(args))
    for text in demand.notes:
        common.note(text)
    if not args.customers and not any(device.shape for device in (*feeder.loads, *feeder.generators)):
        common.note("the model has no daily shapes, so its loads are the same all day")
    return demand


def load_curves(args: argparse.Namespace) -> "Curves":
    from feedertwin.formats.billing import read_curves

    factors = common.named_numbers(args.power_factor, "--power-factor: {!r} is not a number, or CLASS=number")
    default = factors.pop("", None)
    return read_curves(args.curves, dialect=dialect_of(args), note=common.note).with_power_factors(factors, default)


def time_of(option: str, word: str, args: argparse.Namespace) -> datetime:
    from feedertwin.formats.tables.times import parse_time

    try:
        return parse_time(word, None if args.dates is None else args.dates == "day-first")
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None
