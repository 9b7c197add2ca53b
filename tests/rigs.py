"""Real platforms on loopback, each on free ports and a private folder, and simulated feeders to put on them."""

import itertools
import json
import os
import threading
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

import grpc
import psutil
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from prometheus_client.parser import text_string_to_metric_families

from feedertwin.api.client import ServiceError
from feedertwin.api.v1.results_pb2 import STATUS_CONVERGED
from feedertwin.api.v1.topology_service_pb2 import FeederOptions
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13
from feedertwin.simulation.telemetry import Simulator
from feedertwin_services.runtime.connect import connect
from feedertwin_services.runtime.settings import Settings
from feedertwin_services.runtime.store import Store
from feedertwin_services.supervisor.platform import Platform
from feedertwin_services.supervisor.preflight import with_free_ports

PATIENCE_S = 120  # a hang, not a speed target
STALE_AFTER_S = 3000  # so that a slow machine turns no feeder stale
_NUMBERS = itertools.count()


def settings_in(folder, **changes):
    usual = {"data_dir": str(Path(folder, "data")), "log_file": str(Path(folder, "log")), "console_port": 0}
    return with_free_ports(Settings(**usual | {"stale_after_s": STALE_AFTER_S} | changes))


def until(condition, what="the condition", patience_s=PATIENCE_S):
    """Its first true value. A service that cannot answer yet counts as false."""
    end = time.monotonic() + patience_s
    while time.monotonic() < end:
        try:
            if value := condition():
                return value
        except (ServiceError, grpc.RpcError) as error:
            if code_of(error) != "UNAVAILABLE":
                raise
        time.sleep(0.05)
    pytest.fail(f"{what} did not come about in {patience_s} s")


def living(processes):
    def lives(process):
        with suppress(psutil.Error):
            return process.is_running() and process.status() != "zombie"

    return list(filter(lives, processes))


def code_of(error):
    return (error.code if isinstance(error, ServiceError) else error.code()).name


@contextmanager
def refused(code, text=""):
    with pytest.raises((ServiceError, grpc.RpcError)) as caught:
        yield
    message = str(caught.value) if isinstance(caught.value, ServiceError) else caught.value.details()
    assert code_of(caught.value) == code, message
    assert text in message


class Rig(ExitStack):
    def __init__(self, settings, services=None):
        super().__init__()
        self.settings, self._services = settings, services

    def __enter__(self):
        with ExitStack() as stack:
            self.platform = stack.enter_context(Platform(self.settings, self._services))
            self.client = stack.enter_context(connect(self.settings))
            self.store = Store(self.settings)
            stack.callback(self.store.connection.redis.close)
            self.push(stack.pop_all())
        return self

    def is_healthy(self, service):
        with grpc.insecure_channel(self.settings.address(service), [("grpc.enable_http_proxy", 0)]) as channel:
            try:
                answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=10)
            except grpc.RpcError:
                return False
        return answer.status == answer.SERVING

    def get(self, service, path):
        """The status and text of a page on a service's metrics port."""
        url = f"http://127.0.0.1:{self.settings.metrics_port(service)}{path}"
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as page:
                return page.status, page.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, ""

    def metrics(self, service):
        """By name and label values."""
        families = text_string_to_metric_families(self.get(service, "/metrics")[1])
        return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}

    def log(self):
        return [json.loads(line) for line in Path(self.settings.log_file).read_text().splitlines() if line[:1] == "{"]

    def pid_of(self, worker):
        said = ("the worker is ready", worker)
        return until(lambda: [e["pid"] for e in self.log() if (e["message"], e["process"]) == said], "its log")[0]

    def kill(self, pid, number=9):
        """Only ever one of this test run's own processes."""
        assert os.getpid() in [parent.pid for parent in psutil.Process(pid).parents()]
        os.kill(pid, number)


class Site:
    """A feeder on a platform, with the simulator of its meters."""

    def __init__(self, client, feeder=None, meters=None, *, seed=0, points=None, **options):
        self.client, self.id = client, f"f{next(_NUMBERS):03}"
        self.feeder = feeder or ieee13()
        self.meters = meters or meter_plan(self.feeder, flows=3, voltages=4)
        self.simulator = Simulator(self.feeder, self.meters, seed=seed)
        self.created = client.create_feeder(self.id, self.feeder, options=FeederOptions(**options))
        client.set_points(self.id, self.meters if points is None else points)

    def draw(self, time=None, **truth):
        """Exact readings of varying loads, so that no test meets a false alarm."""
        return self.simulator.draw(time or datetime.now(UTC), **{"noise": False} | truth).scan

    def step(self, scan=None, **truth):
        """Publish a scan, and return its snapshot."""
        response = self.client.publish(self.id, scan or self.draw(**truth))
        assert not response.rejections
        return self.client.estimate(self.id)

    def is_estimated(self):
        """Whether a scan published now gets its snapshot soon, without anyone asking for one."""
        number = self.client.publish(self.id, self.draw()).scan_number
        for _ in range(20):
            summary = self.client.snapshot(self.id, fields=["summary"]).summary
            if summary.scan_number >= number:
                return summary.status == STATUS_CONVERGED
            time.sleep(0.05)
        return False


class Recorder:
    """Reads a stream in the background, until it ends or the block does."""

    def __init__(self, call):
        self.items, self.error, self._call = [], None, call
        self._thread = threading.Thread(target=self._read)

    def _read(self):
        try:
            for item in self._call:
                self.items.append(item)
        except grpc.RpcError as error:
            self.error = error

    def __enter__(self):
        self._thread.start()
        self._call.initial_metadata()
        return self

    def __exit__(self, *_):
        self._call.cancel()
        self._thread.join()


@contextmanager
def repeating(action, pause_s=0.02):
    """Do something again and again in the background, through any outage. Yields the list of its results."""
    results, stop = [], threading.Event()

    def repeat():
        while not stop.wait(pause_s):
            try:
                results.append(action())
            except (ServiceError, grpc.RpcError) as error:
                if code_of(error) not in ("UNAVAILABLE", "CANCELLED"):
                    failures.append(error)

    failures, thread = [], threading.Thread(target=repeat)
    thread.start()
    try:
        yield results
    finally:
        stop.set()
        thread.join()
    assert not failures
