"""`feedertwin serve`."""

import argparse
import logging
import time

from feedertwin_services.cli.interruption import SLOW_TO_STOP, Interruption
from feedertwin_services.runtime.logs import log_handler, start_logging
from feedertwin_services.runtime.settings import SERVICES, Settings, add_settings

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "service",
        nargs="?",
        type=lambda name: name.replace("-", "_"),
        choices=(*SERVICES, "console"),
        metavar="SERVICE",
        help=f"{', '.join(SERVICES)} or console; by default all of them",
    )
    add_settings(parser)


def run(args: argparse.Namespace) -> int:
    settings = Settings.load(args)
    start_logging(log_handler("serve", settings), settings)
    interruption = Interruption(lambda: _log.info(SLOW_TO_STOP))
    try:
        with interruption.listening():
            _serve(settings, args.service, interruption)
    except KeyboardInterrupt:
        _log.info("the platform has stopped")
    return 0


def _serve(settings: Settings, service: str | None, interruption: Interruption) -> None:
    from feedertwin_services.supervisor.platform import Platform

    with Platform(settings, None if service is None else [service]) as platform:
        if "console" in platform.pids:
            _log.info("the console is up", extra={"url": settings.console_url})
        awaited = "scheduler" in platform.pids
        if awaited:
            _log.info("waiting for a worker; the first start after installation also compiles the kernels")
        while True:
            interruption.check()
            platform.check()
            if awaited and platform.workers():
                awaited = False
                _log.info("the platform is ready")
            time.sleep(0.2)
