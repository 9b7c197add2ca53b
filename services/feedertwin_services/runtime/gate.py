"""What every call passes through: authentication, the limit on streams, status codes for errors, and metrics."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import grpc

from feedertwin.errors import InputError
from feedertwin_services.runtime import metrics
from feedertwin_services.runtime.auth import Role, Tokens
from feedertwin_services.runtime.failures import CallError
from feedertwin_services.runtime.store.connection import StoreError

_log = logging.getLogger(__name__)
_LONGEST_MESSAGE = 1000  # it travels in a header, and may quote the request
_HANDLERS: dict[tuple[bool, bool], tuple[str, Callable[..., Any]]] = {
    (False, False): ("unary_unary", grpc.unary_unary_rpc_method_handler),
    (False, True): ("unary_stream", grpc.unary_stream_rpc_method_handler),
    (True, False): ("stream_unary", grpc.stream_unary_rpc_method_handler),
    (True, True): ("stream_stream", grpc.stream_stream_rpc_method_handler),
}


class Gate(grpc.ServerInterceptor):
    def __init__(self, tokens: Tokens, roles: Mapping[str, Role], max_streams: int, meters: metrics.Server) -> None:
        """`roles` is by the method's own name. One that is not there needs an admin."""
        self._tokens, self._roles, self._max_streams, self._meters = tokens, roles, max_streams, meters
        self._streams = threading.Semaphore(max_streams)

    def intercept_service(self, continuation: Callable[[Any], Any], handler_call_details: Any) -> Any:
        handler = continuation(handler_call_details)
        if handler is None:
            return None
        method = handler_call_details.method.rpartition("/")[2]
        try:
            authorization = dict(handler_call_details.invocation_metadata).get("authorization", "")
            self._tokens.check(authorization, self._roles.get(method, Role.ADMIN))
        except CallError as error:
            return self._refusal(method, error)
        name, make = _HANDLERS[handler.request_streaming, handler.response_streaming]
        behaviour, is_stream = getattr(handler, name), name != "unary_unary"

        def respond(request: Any, context: grpc.ServicerContext) -> Any:
            with self._guard(method, context, is_stream):
                return behaviour(request, context)

        def stream(request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
            with self._guard(method, context, is_stream):
                yield from behaviour(request, context)

        chosen = stream if handler.response_streaming else respond
        return make(chosen, handler.request_deserializer, handler.response_serializer)

    def _refusal(self, method: str, error: CallError) -> Any:
        """It takes the request as a stream that it never reads, so a stranger's message is not even parsed."""

        def refuse(requests: Any, context: grpc.ServicerContext) -> None:
            self._meters.calls.labels(method, error.code.name).inc()
            context.abort(error.code, str(error))

        return grpc.stream_unary_rpc_method_handler(refuse)

    @contextmanager
    def _guard(self, method: str, context: grpc.ServicerContext, is_stream: bool) -> Iterator[None]:
        start, code = time.perf_counter(), grpc.StatusCode.CANCELLED
        try:
            if is_stream:
                with self._stream_slot():
                    yield
            else:
                yield
            code = grpc.StatusCode.OK
        except Exception as error:
            code, message = explain(error)
            context.abort(code, message[:_LONGEST_MESSAGE])
        finally:
            self._meters.calls.labels(method, code.name).inc()
            if not is_stream:
                self._meters.seconds.labels(method).observe(time.perf_counter() - start)

    @contextmanager
    def _stream_slot(self) -> Iterator[None]:
        if not self._streams.acquire(blocking=False):
            raise CallError(grpc.StatusCode.RESOURCE_EXHAUSTED, f"{self._max_streams} streams are open already")
        try:
            with self._meters.streams.track_inprogress():
                yield
        finally:
            self._streams.release()


def explain(error: Exception) -> tuple[grpc.StatusCode, str]:
    """The status that an exception stands for. One that nobody meant is logged, and its text stays in the log."""
    if isinstance(error, CallError):
        return error.code, str(error)
    if isinstance(error, InputError):
        return grpc.StatusCode.INVALID_ARGUMENT, str(error)
    if isinstance(error, StoreError):
        return grpc.StatusCode.UNAVAILABLE, f"the store cannot be used just now ({type(error).__name__}); try again"
    if isinstance(error, grpc.RpcError):
        return grpc.StatusCode.CANCELLED, "the stream of requests broke off"
    _log.error("a call failed", exc_info=error)
    return grpc.StatusCode.INTERNAL, "an internal error; the service's log has the details"
