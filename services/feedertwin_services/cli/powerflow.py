"""`feedertwin powerflow`."""

import argparse

from feedertwin.errors import InputError
from feedertwin_services.cli import common
from feedertwin_services.cli.summary import print_state

_TABLES = "voltages", "branches", "devices", "violations"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    parser.add_argument("--method", choices=("auto", "sweep", "newton", "single-step"), default="auto")
    parser.add_argument(
        "--set", action="append", default=[], metavar="ELEMENT=VALUE", help="a tap, or a status: 1 closed, 0 open"
    )
    common.add_limits_argument(parser)
    common.add_output_arguments(parser)


def _setting(text: str) -> tuple[str, float]:
    element, _, value = text.rpartition("=")
    try:
        return element.strip(), float(value)
    except ValueError:
        raise InputError(f"--set {text}: write an element and a number, such as line.671692=0") from None


def run(args: argparse.Namespace) -> int:
    tables, settings = common.chosen_tables(args, _TABLES), dict(map(_setting, args.set))
    feeder = common.load_model(args, "feedertwin.monitoring.flow")

    from feedertwin.formats.output import TableWriter
    from feedertwin.monitoring.flow import power_flow

    flow = power_flow(feeder, method=args.method, settings=settings, limits=args.limits)
    with TableWriter(args.out, tables) as writer:
        for name in tables:
            writer.write(name, getattr(flow, name).columns())
    steps = f"{flow.iterations} iteration{'s' * (flow.iterations > 1)}"
    print(f"{common.printable(feeder.name)}: {len(flow.voltages):,} nodes solved in {steps}")
    print_state(flow)
    return 0
