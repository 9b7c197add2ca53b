"""Arguments and printing that several verbs share."""

import argparse
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from feedertwin.errors import InputError, printable, suggestion

if TYPE_CHECKING:
    from feedertwin.network.feeder import Feeder

_T = TypeVar("_T")
_NOTES = 5


def number(low: float = 0.0, high: float = math.inf) -> Callable[[str], float]:
    """An argument type: a finite number from `low` to `high`."""

    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (low <= value <= high and math.isfinite(value)):
            span = f"of {low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
            raise argparse.ArgumentTypeError(f"{text!r} is not a number {span}")
        return value

    return parse


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="an OpenDSS master file or a native model file")
    parser.add_argument("--time-zone", metavar="ZONE", help="the feeder's time zone, such as America/Sao_Paulo")
    parser.add_argument("--skip-unsupported", action="store_true", help="leave out, and list, unsupported elements")


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help="write the result tables here")
    parser.add_argument("--tables", metavar="A,B", help="write only these tables")


def add_limits_argument(parser: argparse.ArgumentParser) -> None:
    choices = ("ansi", "en50160", "prodist")
    parser.add_argument("--limits", choices=choices, default="ansi", help="whose voltage limits apply (ansi)")


def add_set_argument(parser: argparse.ArgumentParser) -> None:
    purpose = "a tap, or a status: 1 closed, 0 open"
    parser.add_argument("--set", action="append", default=[], metavar="ELEMENT=VALUE", help=purpose)


def settings_of(args: argparse.Namespace) -> dict[str, float]:
    return named_numbers(args.set, "--set {}: write an element and a number, such as line.671692=0")


def named_numbers(words: Sequence[str], refusal: str) -> dict[str, float]:
    """Read words of the form NAME=number. A bare number is named "". A bad word is formatted into `refusal`."""
    numbers = {}
    for word in words:
        name, _, value = word.rpartition("=")
        try:
            numbers[name.strip()] = float(value)
        except ValueError:
            raise InputError(refusal.format(word)) from None
    return numbers


def load_model(args: argparse.Namespace, meanwhile: str | None = None) -> "Feeder":
    """`meanwhile` names a module to import while OpenDSS, in its own process, reads the model."""
    from feedertwin.formats.models import read_model

    with ThreadPoolExecutor(1) as pool:
        if meanwhile:
            pool.submit(import_module, meanwhile)
        feeder = read_model(args.model, skip_unsupported=args.skip_unsupported)
    for text in feeder.notes[:_NOTES]:
        note(text if len(text) < 400 else f"{text[:400]}…")
    if len(feeder.notes) > _NOTES:
        note(f"and {len(feeder.notes) - _NOTES} more; `feedertwin import` keeps them all in the model file")
    return replace(feeder, time_zone=args.time_zone) if args.time_zone else feeder


def chosen_tables(args: argparse.Namespace, known: Sequence[str]) -> list[str]:
    """The tables to write: none without `--out`."""
    if args.tables is None:
        return list(known) if args.out else []
    if args.out is None:
        raise InputError("--tables needs --out")
    names = [name.strip().lower().removesuffix(".csv") for name in args.tables.split(",") if name.strip()]
    for name in names:
        if name not in known:
            raise InputError(
                f"--tables: there is no table {name}{suggestion(name, known) or '; use ' + ', '.join(known)}"
            )
    return names


def note(text: str) -> None:
    print(f"note: {printable(text)}", file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [list(header), *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def progress(items: Iterable[_T], total: int, what: str) -> Iterator[_T]:
    """Show a progress bar, if there is a terminal to show it on."""
    if total < 2 or not sys.stderr.isatty():
        yield from items
        return
    from rich.console import Console
    from rich.progress import track

    yield from track(items, what, total, console=Console(stderr=True), transient=True)
