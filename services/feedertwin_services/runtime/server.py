"""One service's process."""

import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import grpc
from google.protobuf.message import Message
from grpc_health.v1.health_pb2_grpc import add_HealthServicer_to_server
from grpc_reflection.v1alpha import reflection
from prometheus_client import CollectorRegistry, ProcessCollector, disable_created_metrics

from feedertwin.errors import InputError
from feedertwin_services.runtime import metrics
from feedertwin_services.runtime.auth import Role, Tokens, server_credentials
from feedertwin_services.runtime.failures import CallError
from feedertwin_services.runtime.gate import Gate
from feedertwin_services.runtime.health import Health, web_server
from feedertwin_services.runtime.settings import Settings, flag, host_port
from feedertwin_services.runtime.store import Store

_log = logging.getLogger(__name__)
_M = TypeVar("_M", bound=Message)
_UNARY_THREADS = 32
_MAX_QUEUED_CALLS = 1000
_DRAIN_S = 5.0
POLL_S = 0.5  # how soon a waiting call notices that its client or its server has gone


@dataclass(frozen=True)
class Context:
    settings: Settings
    store: Store
    registry: CollectorRegistry
    health: Health
    stopping: threading.Event


class Service:
    """The base of the five servicers."""

    NAME: ClassVar[str]  # as in the settings
    FULL_NAME: ClassVar[str]
    ROLES: ClassVar[dict[str, Role]]  # of the methods that need less than an admin
    NEEDS_WORKERS: ClassVar[bool] = False

    def __init__(self, context: Context) -> None:
        self._context, self._settings, self._store = context, context.settings, context.store

    def add_to(self, server: grpc.Server) -> None:
        raise NotImplementedError

    def _check_open(self, call: grpc.ServicerContext) -> None:
        """End a call that waits, once there is no point in waiting."""
        if self._context.stopping.is_set():
            raise CallError(grpc.StatusCode.UNAVAILABLE, "this server is shutting down; call again")
        if not call.is_active():
            raise CallError(grpc.StatusCode.CANCELLED, "the client has gone")

    def _check_workers(self) -> None:
        if not self._store.roster.alive():
            raise CallError(grpc.StatusCode.UNAVAILABLE, "no estimating worker is alive just now; try again")

    def _study(self, kind: str, request: Message, response: type[_M], call: grpc.ServicerContext) -> _M:
        """Have a Ray task answer the request."""
        self._check_workers()
        limit_s = self._settings.study_timeout_s
        end = time.monotonic() + limit_s
        study = self._store.studies.submit(kind, request.SerializeToString(), limit_s)
        try:
            while (answer := self._store.studies.answer(study, POLL_S)) is None:
                self._check_open(call)
                self._check_workers()
                if time.monotonic() > end:
                    raise CallError(grpc.StatusCode.DEADLINE_EXCEEDED, f"the study took over {limit_s:g} s")
        finally:
            self._store.studies.withdraw(study)
        return response.FromString(answer)


def serve(service: type[Service], settings: Settings, stopping: threading.Event) -> None:
    """Serve until `stopping` is set, and then let the calls in progress finish."""
    settings.check_exposure()
    disable_created_metrics()  # type: ignore[no-untyped-call]
    registry, store = CollectorRegistry(), Store(settings)
    ProcessCollector(registry=registry)
    meters = metrics.Server(registry)
    health = Health(service.FULL_NAME, store, service.NEEDS_WORKERS, meters, stopping)
    roles = {**service.ROLES, "Check": Role.ANYONE, "Watch": Role.READ, "ServerReflectionInfo": Role.READ}
    threads = settings.max_streams + _UNARY_THREADS
    server = grpc.server(
        ThreadPoolExecutor(threads),
        interceptors=[Gate(Tokens(settings), roles, settings.max_streams, meters)],
        maximum_concurrent_rpcs=threads + _MAX_QUEUED_CALLS,
        options=[
            ("grpc.max_receive_message_length", settings.max_message_mb << 20),
            # Two platforms must not share a port without knowing.
            ("grpc.so_reuseport", 0),
            # A watcher that vanished without a word gives its stream back.
            ("grpc.keepalive_time_ms", 30_000),
            ("grpc.keepalive_timeout_ms", 60_000),
            ("grpc.http2.max_pings_without_data", 0),
            ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
        ],
    )
    service(Context(settings, store, registry, health, stopping)).add_to(server)
    add_HealthServicer_to_server(health, server)
    reflection.enable_server_reflection([service.FULL_NAME, "grpc.health.v1.Health", reflection.SERVICE_NAME], server)
    address = _listen(server, service.NAME, settings)
    if port := settings.metrics_port(service.NAME):
        web = web_server(settings.host, port, health, registry)
        threading.Thread(target=web.serve_forever, daemon=True).start()
    health.probe()
    threading.Thread(target=health.follow, daemon=True).start()
    server.start()
    _log.info("listening", extra={"address": address, "tls": bool(settings.tls_cert_file)})
    stopping.wait()
    server.stop(_DRAIN_S).wait()
    _log.info("stopped")


def _listen(server: grpc.Server, name: str, settings: Settings) -> str:
    address, credentials = host_port(settings.host, settings.port(name)), server_credentials(settings)
    try:
        if credentials is None:
            server.add_insecure_port(address)
        else:
            server.add_secure_port(address, credentials)
    except RuntimeError:
        raise InputError(f"cannot listen on {address}; choose another {flag(f'{name}_port')}") from None
    return address
