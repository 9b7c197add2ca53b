"""Whether a service can do its work, told through gRPC's health protocol and over HTTP beside the metrics."""

import logging
import socket
import threading
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthServicer
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from feedertwin.errors import InputError
from feedertwin_services.runtime import metrics
from feedertwin_services.runtime.failures import CallError
from feedertwin_services.runtime.store import Store
from feedertwin_services.runtime.store.connection import StoreError

_log = logging.getLogger(__name__)
_PERIOD_S = 0.25


class Health(HealthServicer):
    """A service is ready when the store answers. It is healthy when ready, and any workers that it needs are alive."""

    def __init__(
        self, name: str, store: Store, needs_workers: bool, meters: metrics.Server, stopping: threading.Event
    ) -> None:
        self._name, self._store, self._needs_workers = name, store, needs_workers
        self._meters, self._stopping = meters, stopping
        self._problem: str | None = "starting"
        self.workers = 0

    @property
    def ready(self) -> bool:
        return self._problem is None and not self._stopping.is_set()

    @property
    def healthy(self) -> bool:
        return self.ready and (self.workers > 0 or not self._needs_workers)

    def follow(self) -> None:
        while not self._stopping.wait(_PERIOD_S):
            self.probe()

    def probe(self) -> None:
        try:
            self._store.connection.check_format()
            self.workers, problem = len(self._store.roster.alive()), None
        except (StoreError, InputError) as error:
            self.workers, problem = 0, str(error)
        if problem and not self._problem:
            _log.warning("the store cannot be used", extra={"cause": problem})
        elif self._problem not in (None, "starting") and not problem:
            _log.info("the store answers")
        self._problem = problem
        self._meters.store_up.set(problem is None)
        self._meters.workers.set(self.workers)
        self._meters.healthy.set(self.healthy)

    def Check(self, request: HealthCheckRequest, context: grpc.ServicerContext) -> HealthCheckResponse:
        if request.service not in ("", self._name):
            raise CallError(grpc.StatusCode.NOT_FOUND, f"service: this server has only {self._name}")
        return HealthCheckResponse(status="SERVING" if self.healthy else "NOT_SERVING")

    def Watch(self, request: HealthCheckRequest, context: grpc.ServicerContext) -> Iterator[HealthCheckResponse]:
        last = None
        while context.is_active():
            known = request.service in ("", self._name)
            status = self.Check(request, context) if known else HealthCheckResponse(status="SERVICE_UNKNOWN")
            if status != last:
                yield (last := status)
            if self._stopping.is_set():
                return
            self._stopping.wait(_PERIOD_S)


def web_server(host: str, port: int, health: Health, registry: CollectorRegistry) -> ThreadingHTTPServer:
    """/healthz and /readyz are for Kubernetes, whose gRPC probes cannot speak TLS."""

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path, kind = self.path.partition("?")[0], "text/plain"
            if path == "/metrics":
                encode, kind = choose_encoder(self.headers.get("Accept", ""))
                status, body = 200, encode(registry)
            elif path == "/healthz" or (path == "/readyz" and health.ready):
                status, body = 200, b"ok\n"
            else:
                status, body = (503, b"not ready\n") if path == "/readyz" else (404, b"not found\n")
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            """Scrapes and probes are not news."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def server_bind(self) -> None:
            """HTTPServer's own would ask DNS for this machine's name."""
            TCPServer.server_bind(self)

        def handle_error(self, request: object, client_address: object) -> None:
            _log.debug("a scrape or probe failed", exc_info=True)

    return Server((host, port), Handler)
