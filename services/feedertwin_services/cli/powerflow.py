"""`feedertwin powerflow`."""

import argparse

from feedertwin.errors import printable
from feedertwin_services.cli import common
from feedertwin_services.cli.summary import print_state

_TABLES = "voltages", "branches", "devices", "violations"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    parser.add_argument("--method", choices=("auto", "sweep", "newton", "single-step"), default="auto")
    common.add_set_argument(parser)
    common.add_limits_argument(parser)
    common.add_output_arguments(parser)


def run(args: argparse.Namespace) -> int:
    tables, settings = common.chosen_tables(args, _TABLES), common.settings_of(args)
    feeder = common.load_model(args, "feedertwin.monitoring.flow")

    from feedertwin.formats.output import TableWriter
    from feedertwin.monitoring.flow import power_flow

    flow = power_flow(feeder, method=args.method, settings=settings, limits=args.limits)
    with TableWriter(args.out, tables) as writer:
        for name in tables:
            writer.write(name, getattr(flow, name).columns())
    steps = f"{flow.iterations} iteration{'s' * (flow.iterations > 1)}"
    print(f"{printable(feeder.name)}: {len(flow.voltages):,} nodes solved in {steps}")
    print_state(flow)
    return 0
