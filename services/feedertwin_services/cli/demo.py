"""`feedertwin demo`."""

import argparse
import math
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from feedertwin.errors import InputError
from feedertwin_services.cli import common
from feedertwin_services.cli.interruption import SLOW_TO_STOP, Interruption
from feedertwin_services.runtime.settings import Settings, add_settings

if TYPE_CHECKING:
    from feedertwin_services.demo.screen import Screen
    from feedertwin_services.demo.utility import SimulatedFeeder
    from feedertwin_services.supervisor.platform import Platform

_COMPILING = "Loading the numerical kernels; the first run after installation compiles them"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", type=Path, help="simulate this OpenDSS master file or native model file instead")
    parser.add_argument("--skip-unsupported", action="store_true", help="leave out its unsupported elements")
    parser.add_argument(
        "--duration", type=common.number(), metavar="SECONDS", help="end this long after the first estimates"
    )
    parser.add_argument("--seed", type=int, default=0, help="another seed gives other feeders and other noise (0)")
    parser.add_argument("--data-dir", metavar="DIR", help="keep the store and the log here, not in a temporary folder")
    parser.add_argument("--free-ports", action="store_true", help="listen on any free ports, not on the usual ones")
    parser.add_argument("--connect", action="store_true", help="start no platform, and feed one that is running")
    parser.set_defaults(time_zone=None)
    add_settings(parser, ("ports", "web", "security", "client", "logs"))


def run(args: argparse.Namespace) -> int:
    if args.seed < 0:
        raise InputError(f"--seed must be 0 or more, not {args.seed}")
    if args.connect and (args.data_dir or args.free_ports):
        raise InputError("--connect starts no platform, so it takes neither --data-dir nor --free-ports")
    from feedertwin_services.demo.screen import Screen

    interruption = Interruption(lambda: screen.say(SLOW_TO_STOP))
    with Screen() as screen, interruption.listening(), ExitStack() as stack:
        with suppress(KeyboardInterrupt):
            try:
                _Demo(args, screen, interruption).run(stack)
            finally:
                interruption.is_over = True  # a further Ctrl-C must not cut the cleaning up short
        screen.leave_table()
        screen.begin("Stopping")
    return 0


class _Demo:
    def __init__(self, args: argparse.Namespace, screen: "Screen", interruption: Interruption) -> None:
        self._args, self._screen, self._interruption = args, screen, interruption
        self._platform: Platform | None = None

    def _check(self) -> None:
        self._interruption.check()
        if self._platform is not None:
            self._platform.check()

    def run(self, stack: ExitStack) -> None:
        from feedertwin_services.demo.launch import launched

        args, screen, starting = self._args, self._screen, None
        if not args.connect:
            screen.begin("Starting the platform: five gRPC services, a Valkey store, Ray and the console")
            self._platform, starting = stack.enter_context(launched(args, self._announce))
        feeders = self._own_feeder() if args.model else self._invented_feeders()
        self._interruption.check()

        from feedertwin_services.demo.show import Show
        from feedertwin_services.runtime.connect import connect

        client = stack.enter_context(connect(self._platform.settings if self._platform else Settings.load(args)))
        show = Show(client, screen, self._check)
        show.open(feeders, starting.result if starting else lambda: None)
        show.run(math.inf if args.duration is None else args.duration)

    def _announce(self, settings: Settings) -> None:
        if settings.console_port:
            url = settings.console_url
            self._screen.say(f"The console is at {url}", "bold")
            self._screen.footer = f"Open {url} in a browser. Ctrl-C stops everything."

    def _invented_feeders(self) -> "Iterable[SimulatedFeeder]":
        self._screen.say("Inventing a utility, with customers, load curves and rooftop PV")
        self._screen.begin(_COMPILING)

        from feedertwin_services.demo.utility import invented_utility

        return invented_utility(self._args.seed)

    def _own_feeder(self) -> "Iterable[SimulatedFeeder]":
        self._screen.begin(f"Reading {self._args.model}, and planning its meters and events")
        model = common.load_model(self._args, "feedertwin_services.demo.utility")
        self._screen.begin(_COMPILING)

        from feedertwin_services.demo.utility import own_feeder

        feeder, notes = own_feeder(model, self._args.seed)
        for note in notes:
            self._screen.say(f"Note: {note}")
        return [feeder]
