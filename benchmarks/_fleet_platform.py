"""A `feedertwin serve` for the fleet benchmark, and what its processes use. Linux only."""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import grpc
import psutil

from benchmarks._fleet_load import Prepared
from feedertwin.api.v1.monitor_service_pb2 import FleetSummary, GetFleetSummaryRequest
from feedertwin_services.runtime.connect import connect
from feedertwin_services.runtime.settings import Settings, flag
from feedertwin_services.supervisor.preflight import with_free_ports

_PATIENCE_S = 900.0
_API = "/feedertwin.api.v1."


@dataclass(frozen=True)
class Usage:
    """Memory is in bytes. The counters are by the role of the process."""

    time: float
    pss: int
    private: Counter[str]
    cpu_s: Counter[str]


class Running:
    def __init__(self, process: "subprocess.Popen[bytes]", settings: Settings) -> None:
        self._process, self._settings = process, settings
        self.client = connect(settings)
        self.topology, self.monitor = (
            grpc.insecure_channel(settings.address(name), [("grpc.enable_http_proxy", 0)])
            for name in ("topology", "monitor")
        )

    def close(self) -> None:
        for connection in (self.client, self.topology, self.monitor):
            connection.close()

    def wait(self, done: Callable[[FleetSummary], bool]) -> None:
        end = time.monotonic() + _PATIENCE_S
        while self._process.poll() is None and time.monotonic() < end:
            with contextlib.suppress(grpc.RpcError):
                if done(self.client.monitor.GetFleetSummary(GetFleetSummaryRequest(page_size=1))):
                    return
            time.sleep(0.5)
        raise RuntimeError(
            f"the platform has stopped or is stuck:\n{Path(self._settings.log_file).read_text()[-4000:]}"
        )

    def load(self, fleet: Sequence[Prepared]) -> float:
        """Return how long it took until every feeder had an estimate."""

        def load_one(feeder: Prepared) -> None:
            self.topology.unary_unary(f"{_API}TopologyService/CreateFeeder")(feeder.create, _PATIENCE_S)
            self.monitor.unary_unary(f"{_API}MonitorService/UpdatePointMap")(feeder.point_map, _PATIENCE_S)
            self.monitor.unary_unary(f"{_API}MonitorService/Publish")(feeder.scans[0], _PATIENCE_S)

        start = time.monotonic()
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(load_one, fleet))
        self.wait(lambda summary: not summary.waiting_count)
        return time.monotonic() - start

    def kill_a_worker(self) -> float:
        """Return when."""
        children = psutil.Process(self._process.pid).children(recursive=True)
        next(child for child in children if _role(child.cmdline()) == "workers").kill()
        return time.monotonic()

    def usage(self) -> Usage:
        now, root = time.monotonic(), psutil.Process(self._process.pid)
        pss, private, cpu_s = 0, Counter[str](), Counter[str]()
        for process in (root, *root.children(recursive=True)):
            with contextlib.suppress(psutil.NoSuchProcess, OSError, KeyError):  # it has just ended
                role, times = _role(process.cmdline()), process.cpu_times()
                kib = dict(re.findall(r"(\w+): +(\d+) kB", Path(f"/proc/{process.pid}/smaps_rollup").read_text()))
                pss += 1024 * int(kib["Pss"])
                private[role] += 1024 * int(kib["Anonymous"])
                cpu_s[role] += times.user + times.system
        return Usage(now, pss, private, cpu_s)

    def samples(self, duration_s: float, *, every_s: float) -> Iterator[Usage]:
        end = time.monotonic() + duration_s
        while time.monotonic() < end:
            yield self.usage()
            time.sleep(min(every_s, max(end - time.monotonic(), 0.0)))


@contextlib.contextmanager
def running() -> Iterator[Running]:
    """With every setting but the ports at its default, and all of its workers up."""
    with tempfile.TemporaryDirectory(prefix="fleet-") as folder:
        settings = with_free_ports(Settings(data_dir=folder, log_file=f"{folder}/log"))
        given = {name: value for name, value in vars(settings).items() if name.endswith(("_port", "_dir", "log_file"))}
        command = [sys.executable, "-m", "feedertwin_services", "serve", *(f"{flag(n)}={v}" for n, v in given.items())]
        # A variable of the caller's could point the benchmark at a store that is in use.
        environment = {name: value for name, value in os.environ.items() if not name.startswith("FEEDERTWIN_")}
        with subprocess.Popen(command, env=environment) as process:
            try:
                with contextlib.closing(Running(process, settings)) as platform:
                    platform.wait(lambda summary: summary.worker_count >= min(len(os.sched_getaffinity(0)), 8))
                    yield platform
            finally:
                process.terminate()


def _role(command: list[str]) -> str:
    if "feedertwin_services.supervisor.child" in command:
        return command[-1]
    line = " ".join(command)
    return (
        "workers" if line.startswith("ray::FeederActor") else "store" if "valkey-server" in line else "ray and others"
    )
