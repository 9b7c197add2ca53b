"""`feedertwin demo`."""

import argparse
import math
import os
import secrets
import signal
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING

from feedertwin.errors import InputError
from feedertwin_services.cli import common
from feedertwin_services.runtime.settings import Settings, add_settings, host_port

if TYPE_CHECKING:
    from feedertwin_services.demo.screen import Screen
    from feedertwin_services.demo.utility import SimulatedFeeder
    from feedertwin_services.supervisor.platform import Platform

_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
_STALE_S, _ALLOCATION_S = 15.0, 20.0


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

    for number in _SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)
    with Screen() as screen, ExitStack() as stack:
        try:
            _demonstrate(args, screen, stack)
        except KeyboardInterrupt:
            pass
        finally:
            # A second Ctrl-C must not cut the cleaning up short.
            for number in _SIGNALS:
                signal.signal(number, signal.SIG_IGN)
        screen.leave_table()
        screen.begin("Stopping")
    return 0


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise KeyboardInterrupt


def _demonstrate(args: argparse.Namespace, screen: "Screen", stack: ExitStack) -> None:
    # A model that cannot be read is refused before any process starts.
    feeders = _own_feeder(args, screen) if args.model else None
    settings, platform = Settings.load(args), None
    if not args.connect:
        platform = _platform(args, Path(args.data_dir or stack.enter_context(tempfile.TemporaryDirectory())))
        settings = platform.settings
        screen.begin("Starting the platform: five gRPC services, a Valkey store, Ray and the console")
        stack.enter_context(platform)
    if settings.console_port and not args.connect:
        url = f"http{'s' * bool(settings.tls_cert_file)}://{host_port(settings.reachable_host, settings.console_port)}"
        screen.say(f"The console is at {url}", "bold")
        screen.footer = f"Open {url} in a browser. Ctrl-C stops everything."

    from feedertwin_services.demo.show import Show
    from feedertwin_services.demo.utility import invented_utility
    from feedertwin_services.runtime.connect import connect

    client = stack.enter_context(connect(settings))
    if feeders is None:
        screen.begin("Inventing a utility, and loading its feeders, customers, curves and meters through the API")
    with ThreadPoolExecutor(1) as pool:
        installed = [(f, pool.submit(f.install, client)) for f in feeders or invented_utility(args.seed)]
    for _, outcome in installed:
        outcome.result()
    screen.begin("Waiting for the first estimates; the first run after installation also compiles the kernels")
    show = Show(client, [feeder for feeder, _ in installed], screen, platform.check if platform else lambda: None)
    show.await_first_estimates()
    show.run(math.inf if args.duration is None else args.duration)


def _own_feeder(args: argparse.Namespace, screen: "Screen") -> "list[SimulatedFeeder]":
    screen.begin(f"Reading {args.model}, and planning its meters and events")
    model = common.load_model(args, "feedertwin_services.demo.utility")

    from feedertwin_services.demo.utility import own_feeder

    feeder, notes = own_feeder(model, args.seed)
    for note in notes:
        screen.say(f"Note: {note}")
    return [feeder]


def _platform(args: argparse.Namespace, folder: Path) -> "Platform":
    from feedertwin_services.supervisor.platform import Platform
    from feedertwin_services.supervisor.preflight import with_free_ports

    folder.mkdir(parents=True, exist_ok=True)
    # Simulated data must not reach a real store or cluster through a variable that was set for `serve`.
    outside = "_REDIS_URL", "_ADDRESS", "_DATA_DIR"
    environment = {name: value for name, value in os.environ.items() if not name.endswith(outside)}
    pace = {"workers": 1, "stale_after_s": _STALE_S, "allocation_interval_s": _ALLOCATION_S}
    settings = Settings.load(args, environment, data_dir=str(folder), log_file=str(folder / "demo.log"), **pace)
    if settings.tokens or settings.tokens_file:
        token = secrets.token_urlsafe()
        settings = replace(settings, tokens=f"{settings.tokens},admin:{token}", token=token)
    return Platform(with_free_ports(settings) if args.free_ports else settings)
