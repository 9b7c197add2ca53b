"""The start of each of the platform's processes. Standard input brings its settings, and its end means stop."""

import contextlib
import json
import logging
import os
import signal
import sys
import threading
import time
from importlib import import_module
from pathlib import Path

from feedertwin.errors import FeedertwinError
from feedertwin_services.runtime.logs import log_handler, start_logging
from feedertwin_services.runtime.settings import Settings

GRACE_S = 12.0
REFUSED = 2  # the exit status that says a restart would not help
_log = logging.getLogger("feedertwin_services.supervisor")


def kill_session(leader: int) -> None:
    """Kill a child's descendants, which may leave its group but not its session. Ray's agents can linger."""
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if int(entry.name) != leader == os.getsid(int(entry.name)):
                os.kill(int(entry.name), signal.SIGKILL)


def _await_end(lifeline: int) -> None:
    while os.read(lifeline, 1):
        pass
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(GRACE_S)
    kill_session(os.getpid())
    os._exit(1)


def _run(name: str, settings: Settings, scratch: Path) -> None:
    if name == "console":
        import_module("feedertwin_services.console.server").run(settings)
        return
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        # A handler that took the event's lock itself could interrupt a thread that holds it.
        signal.signal(number, lambda *_: threading.Thread(target=stopping.set).start())
    if name == "store":
        import_module("feedertwin_services.supervisor.valkey").run(settings, stopping)
    elif name == "scheduler":
        import_module("feedertwin_services.engine.scheduler").run(settings, scratch, stopping)
    else:
        service = import_module(f"feedertwin_services.{name}.service").SERVICE
        import_module("feedertwin_services.runtime.server").serve(service, settings, stopping)


def main(name: str) -> int:
    line = sys.stdin.buffer.readline()
    if not line:
        return 0
    text, scratch = json.loads(line)
    settings = Settings.from_json(text)
    start_logging(log_handler(name, settings), settings)
    threading.Thread(target=_await_end, args=(sys.stdin.fileno(),), daemon=True).start()
    try:
        _run(name, settings, Path(scratch))
    except FeedertwinError as error:
        _log.error(str(error))
        return REFUSED
    except Exception:
        _log.exception("the process failed")
        return 1
    return 0


if __name__ == "__main__":
    status = main(sys.argv[1])
    logging.shutdown()
    kill_session(os.getpid())
    # A thread that still waits on a peer must not keep the process alive.
    os._exit(status)
