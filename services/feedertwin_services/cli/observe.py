"""`feedertwin observe`."""

import argparse
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from feedertwin.errors import listing, printable
from feedertwin_services.cli import common
from feedertwin_services.cli.tables import add_dialect_arguments, dialect_of

if TYPE_CHECKING:
    from feedertwin.estimation.telemetry import Scan
    from feedertwin.network.feeder import Feeder
    from feedertwin.observability.analysis import Islands, Observability

_TABLES = "redundancy", "restoration", "islands"
_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    parser.add_argument(
        "measurements", type=Path, metavar="MEASUREMENTS", help="the meters; values and sigmas may be empty"
    )
    parser.add_argument("--no-pseudo", action="store_true", help="count only the meters, and no load priors")
    common.add_set_argument(parser)
    add_dialect_arguments(parser)
    common.add_output_arguments(parser)


def load_plan(args: argparse.Namespace, module: str) -> "tuple[Feeder, Scan]":
    feeder = common.load_model(args, module)

    from feedertwin.formats.plans import read_plan

    return feeder, read_plan(args.measurements, feeder, dialect=dialect_of(args))


def run(args: argparse.Namespace) -> int:
    tables, settings = common.chosen_tables(args, _TABLES), common.settings_of(args)
    feeder, plan = load_plan(args, "feedertwin.observability.analysis")

    from feedertwin.formats.output import TableWriter
    from feedertwin.observability.analysis import observe

    found = observe(feeder, plan, pseudo=not args.no_pseudo, settings=settings)
    with TableWriter(args.out, tables) as writer:
        for name in tables:
            writer.write(name, getattr(found, name).columns())
    means = "its meters alone" if args.no_pseudo else "its meters and the load priors"
    verdict = f"observable with {means}" if found.observable else f"not observable: {found.reason}"
    print(printable(f"{feeder.name} is {verdict}"))
    _print_islands(found.islands, found.observable)
    _print_meters(found)
    return 0


def _some(names: list[str]) -> str:
    return printable(listing(names, _SHOWN))


def _print_islands(islands: "Islands", observable: bool) -> None:
    groups: dict[str, dict[str, str]] = {}
    for bus, phase, island, status in zip(islands.bus, islands.phase, islands.island, islands.status, strict=True):
        phases = groups.setdefault(f"island {island}" if island else status, {})
        phases[bus] = phases.get(bus, "") + phase
    count = 0 if observable else int(islands.island.max(initial=0))
    for name in (*(f"island {k + 1}" for k in range(min(count, _SHOWN))), "unobservable", "dead"):
        if name in groups:
            print(f"{name}: {_some([f'{bus}.{phases}' for bus, phases in groups[name].items()])}")
    if count > _SHOWN:
        print(f"and {count - _SHOWN:,} smaller islands")


def _print_meters(found: "Observability") -> None:
    table, added = found.redundancy, found.restoration
    roles, n_sets = Counter(table.role), len(set(table.set) - {""})
    in_sets = f"{roles['critical_set']:,} in {n_sets:,} critical set{'s' * (n_sets != 1)}"
    print(f"meters: {roles['critical']:,} critical, {in_sets}, {roles['redundant']:,} redundant")
    for name, chosen in (("critical", table.role == "critical"), ("irrelevant", table.irrelevant)):
        if chosen.any():
            print(f"{name}: {_some(table.id[chosen].tolist())}")
    if len(added):
        offers = [" ".join(offer) for offer in zip(added.kind, added.element, added.phase, strict=True)]
        print(f"to restore observability, add {len(added):,}: {_some(offers)}")
    for warning in found.warnings[:_SHOWN]:
        print(f"warning: {printable(warning)}")
    if len(found.warnings) > _SHOWN:
        print(f"warning: and {len(found.warnings) - _SHOWN:,} more such currents")
