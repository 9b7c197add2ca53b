"""The platform, as `serve`, `demo` and the tests run it."""

import contextlib
import json
import logging
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import TracebackType

from redis.exceptions import AuthenticationError

from feedertwin.errors import FeedertwinError, InputError
from feedertwin_services.runtime.settings import SERVICES, Settings
from feedertwin_services.runtime.store import Store
from feedertwin_services.runtime.store.connection import StoreError
from feedertwin_services.supervisor import preflight
from feedertwin_services.supervisor.child import GRACE_S, REFUSED, kill_session

_log = logging.getLogger(__name__)
_TICK_S = 0.05
_STEADY_S = 30.0  # a process that lived this long is started again at once
_LONGEST_PAUSE_S = 5.0
_MOST_FAILURES = 3
_LONGEST_TEMP_PATH = 12  # Ray's sockets lie deep in its folder, and their paths are limited
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass
class _Child:
    name: str
    process: "subprocess.Popen[bytes]"
    started: float = field(default_factory=time.monotonic)
    pause_s: float = 0.0
    failures: int = 0  # in a row, of its own making
    restart_at: float | None = None


class Platform:
    """A context manager that runs some services, by default all with the console.

        with Platform(Settings(data_dir="twin")) as platform:
            platform.wait_until_estimating()

    The monitor brings its scheduler, and with it a Ray of its own unless the settings name one. Without a Redis URL
    the store is embedded. Each child holds a pipe from this process and ends when that closes, so even kill -9 leaves
    nothing running.
    """

    def __init__(self, settings: Settings, services: Sequence[str] | None = None) -> None:
        self.settings, self._whole = settings, services is None
        names = [*SERVICES, *["console"] * bool(settings.console_port)] if services is None else list(services)
        self._listeners = [name for name in names if name != "store"]
        self._has_store = bool(set(names) - {"console"})
        embedded = ["store"] * (self._has_store and not settings.redis_url)
        self._names = [*embedded, *["scheduler"] * ("monitor" in names), *self._listeners]
        temp = tempfile.gettempdir() if len(tempfile.gettempdir()) <= _LONGEST_TEMP_PATH else "/tmp"
        self._scratch = Path(temp, f"feedertwin-{secrets.token_hex(5)}")
        self._children: dict[str, _Child] = {}
        self._stopping, self._failure = threading.Event(), ""
        self._keeper = threading.Thread(target=self._keep, daemon=True)
        self._store = Store(settings)

    def __enter__(self) -> "Platform":
        try:
            self.start()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        self.stop()

    @property
    def pids(self) -> dict[str, int]:
        return {name: child.process.pid for name, child in self._children.items()}

    def start(self, timeout_s: float = 120.0) -> None:
        """Return once every service listens. Readings are taken in from then on, and estimated once a worker is up."""
        preflight.check(self.settings, self._listeners, alone=self._whole and "store" in self._names)
        for name in self._names:
            self._children[name] = _Child(name, self._spawn(name))
        self._keeper.start()
        if self._has_store:
            # An outside Redis may come later; until then the services say that they are not ready.
            self._wait(lambda: self._store_answers() or "store" not in self._names, "the store", timeout_s)
        for name in self._listeners:
            self._wait(lambda name=name: self._listens(name), name, timeout_s)  # type: ignore[misc]

    def workers(self) -> int:
        """How many estimating workers are alive."""
        try:
            return len(self._store.roster.alive())
        except StoreError:
            return 0

    def wait_until_estimating(self, timeout_s: float = 600.0) -> None:
        """This takes the start of Ray and, the first time after installation, the compilation of the kernels."""
        self._wait(lambda: self.workers() > 0, "an estimating worker", timeout_s)

    def check(self) -> None:
        """Raise if a process refuses to run, or fails each time that it starts."""
        if self._failure:
            raise FeedertwinError(self._failure)

    def stop(self) -> None:
        """Let the services finish their calls, and only then stop the store."""
        self._stopping.set()
        if self._keeper.is_alive():
            self._keeper.join()
        processes = {name: child.process for name, child in self._children.items()}
        try:
            store = [processes.pop("store")] if "store" in processes else []
            for group in (list(processes.values()), store):
                for process in group:
                    _close_lifeline(process)
                for process in group:
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        process.wait(GRACE_S + 1)
        finally:
            while self._children:
                child = self._children.popitem()[1]
                if child.restart_at is None:
                    _end_session(child.process)
            self._store.connection.redis.close()
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _spawn(self, name: str) -> "subprocess.Popen[bytes]":
        """The settings go down the pipe, where no other user can read their secrets."""
        environment = {**_ONE_THREAD, "MALLOC_ARENA_MAX": "2", "GRPC_VERBOSITY": "NONE", **os.environ}
        with contextlib.ExitStack() as stack:
            log = stack.enter_context(Path(self.settings.log_file).open("ab")) if self.settings.log_file else 2
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "feedertwin_services.supervisor.child", name],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=environment,
                start_new_session=True,
            )
        assert process.stdin is not None
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(json.dumps([self.settings.to_json(), str(self._scratch)]).encode() + b"\n")
            process.stdin.flush()
        return process

    def _keep(self) -> None:
        while not self._stopping.wait(_TICK_S):
            for child in self._children.values():
                now = time.monotonic()
                if child.restart_at is not None and now >= child.restart_at:
                    child.process, child.started, child.restart_at = self._spawn(child.name), now, None
                elif child.restart_at is None and (status := child.process.poll()) is not None:
                    _end_session(child.process)
                    steady = now - child.started > _STEADY_S
                    # While an outside Ray is away, the monitor must go on taking readings in.
                    excused = steady or (child.name == "scheduler" and self.settings.ray_address)
                    child.failures = 0 if excused else child.failures + (status > 0)
                    if status == REFUSED or child.failures >= _MOST_FAILURES:
                        self._failure = f"{child.name} cannot run; {self.settings.log_file or 'the log'} says why"
                    child.pause_s = 0.1 if steady else min(2 * child.pause_s + 0.1, _LONGEST_PAUSE_S)
                    child.restart_at = now + child.pause_s
                    _log.warning("a process ended, and starts again", extra={"child": child.name, "status": status})

    def _wait(self, done: Callable[[], bool], what: str, timeout_s: float) -> None:
        end = time.monotonic() + timeout_s
        while not done():
            self.check()
            if time.monotonic() > end:
                where = self.settings.log_file or "the log"
                raise FeedertwinError(f"{what} has not started in {timeout_s:g} s; {where} may say why")
            time.sleep(_TICK_S)

    def _store_answers(self) -> bool:
        try:
            self._store.connection.check_format()
        except AuthenticationError:
            raise InputError("Redis refuses the password; set FEEDERTWIN_REDIS_PASSWORD") from None
        except StoreError:
            return False
        return True

    def _listens(self, name: str) -> bool:
        try:
            socket.create_connection((self.settings.reachable_host, self.settings.port(name)), 1.0).close()
        except OSError:
            return False
        return True


def _close_lifeline(process: "subprocess.Popen[bytes]") -> None:
    assert process.stdin is not None
    with contextlib.suppress(BrokenPipeError):
        process.stdin.close()


def _end_session(process: "subprocess.Popen[bytes]") -> None:
    """Kill whatever is left of a child and its descendants."""
    _close_lifeline(process)
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    kill_session(process.pid)
    process.wait()
