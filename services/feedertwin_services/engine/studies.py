"""Answers one study, inside a Ray task. It reads the feeder from the store as a worker does."""

from collections.abc import Callable
from typing import Any

from google.protobuf.message import Message
from grpc import StatusCode

from feedertwin.api.v1.load_estimator_service_pb2 import AllocateRequest
from feedertwin.api.v1.observability_service_pb2 import AnalyseObservabilityRequest, PlaceMetersRequest
from feedertwin.api.v1.topology_service_pb2 import RunWhatIfRequest
from feedertwin.errors import SolveError
from feedertwin_services.engine import planning
from feedertwin_services.engine.allocation import allocate
from feedertwin_services.engine.twin import Twin
from feedertwin_services.engine.what_if import what_if
from feedertwin_services.runtime.failures import CallError, unknown_feeder
from feedertwin_services.runtime.gate import explain
from feedertwin_services.runtime.settings import Settings
from feedertwin_services.runtime.store import Store

_STUDIES: dict[str, tuple[Any, Callable[..., Message]]] = {
    "what_if": (RunWhatIfRequest, what_if),
    "observe": (AnalyseObservabilityRequest, planning.analyse),
    "place": (PlaceMetersRequest, planning.place),
}
_last: dict[str, Twin] = {}  # an operator tries one thing after another on the same feeder


def answer(kind: str, data: bytes, settings: Settings) -> tuple[str, bytes]:
    store = Store(settings)
    try:
        return "OK", _answer(kind, data, store, settings).SerializeToString()
    except SolveError as error:
        return "FAILED_PRECONDITION", f"feeder_id: {error}".encode()
    except Exception as error:
        code, message = explain(error)
        return code.name, message.encode()
    finally:
        store.connection.redis.close()


def _answer(kind: str, data: bytes, store: Store, settings: Settings) -> Message:
    request = (AllocateRequest if kind == "allocate" else _STUDIES[kind][0]).FromString(data)
    twin = _last.get(request.feeder_id)
    _last.clear()
    while (inputs := store.results.inputs(request.feeder_id)) and not (
        twin and twin.feeder.revision == inputs.revision
    ):
        twin = Twin.follow(twin, Twin.read(twin, store, request.feeder_id), settings)
    if inputs is None or twin is None:
        raise unknown_feeder(request.feeder_id)
    _last[request.feeder_id] = twin
    selection = twin.select(inputs.records)
    if kind != "allocate":
        return _STUDIES[kind][1](twin, selection, request)
    if selection is None:
        raise CallError(StatusCode.FAILED_PRECONDITION, "feeder_id: it has no readings; publish some first")
    return allocate(twin, selection, inputs.scan)
