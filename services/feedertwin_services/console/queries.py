"""What the page may ask, each answered through the gRPC API with the asker's own token. None changes anything."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

from google.protobuf import json_format
from google.protobuf.field_mask_pb2 import FieldMask

from feedertwin.api import enums
from feedertwin.api.client import Client
from feedertwin.api.v1 import load_estimator_service_pb2 as load_estimator
from feedertwin.api.v1 import monitor_service_pb2 as monitor
from feedertwin.api.v1 import observability_service_pb2 as observability
from feedertwin.api.v1 import topology_service_pb2 as topology
from feedertwin.api.v1.demand_service_pb2 import GetDemandRequest
from feedertwin.api.v1.results_pb2 import STATUS_CONVERGED
from feedertwin.errors import InputError
from feedertwin_services.console.diagram import diagram
from feedertwin_services.console.plain import DRAWN, Plain, plain

Arguments = Mapping[str, Any]
Query = Callable[[Client, str, Arguments], Plain]

_PATHS = [f"{table}.{column}" for table, columns in DRAWN.items() for column in columns]
_MASK = FieldMask(paths=[*_PATHS, "residuals", "generation", "findings", "violations", "settings"])
_QUICK_S = 5.0
_PAGE = 10_000
_GOALS = enums.numbers(observability.Goal.DESCRIPTOR)


def fleet(client: Client, _: str, __: Arguments) -> Plain:
    summaries, token = list[Plain](), ""
    while True:
        request = monitor.GetFleetSummaryRequest(page_size=_PAGE, page_token=token)
        page = client.monitor.GetFleetSummary(request, timeout=_QUICK_S)
        summaries += map(plain, page.summaries)
        if not (token := page.next_page_token):
            return {"summaries": summaries, "worker_count": page.worker_count}


def snapshot(client: Client, feeder_id: str, given: Arguments) -> Plain:
    """Only the summary if the page has this `version` already, and no labels if it has this `layout`."""
    request = monitor.GetSnapshotRequest(feeder_id=feeder_id, read_mask=FieldMask(paths=["summary"]))
    found = client.monitor.GetSnapshot(request, timeout=_QUICK_S)
    if str(found.summary.create_time.ToMicroseconds()) == given.get("version"):
        return {"summary": plain(found.summary), "unchanged": True}
    request = monitor.GetSnapshotRequest(feeder_id=feeder_id, read_mask=_MASK)
    request.omit_labels = found.layout_id == given.get("layout")
    found = client.monitor.GetSnapshot(request, timeout=_QUICK_S)
    if request.omit_labels and found.layout_id != given.get("layout"):
        request.omit_labels = False
        found = client.monitor.GetSnapshot(request, timeout=_QUICK_S)
    return plain(found) | {"version": str(found.summary.create_time.ToMicroseconds())}


def model(client: Client, feeder_id: str, _: Arguments) -> Plain:
    feeder = client.topology.GetFeeder(topology.GetFeederRequest(feeder_id=feeder_id))
    points = client.monitor.GetPointMap(monitor.GetPointMapRequest(feeder_id=feeder_id)).points
    return diagram(feeder.model) | {"points": list(map(plain, points))}


def trend(client: Client, feeder_id: str, _: Arguments) -> Plain:
    return plain(client.monitor.GetTrend(monitor.GetTrendRequest(feeder_id=feeder_id), timeout=_QUICK_S))


def allocation(client: Client, feeder_id: str, given: Arguments) -> Plain:
    """The load estimator believes every reading and record, so a fault can defeat it. The state's loads stand in."""
    if given.get("anew"):
        found = client.load_estimator.Allocate(load_estimator.AllocateRequest(feeder_id=feeder_id))
    else:
        found = client.load_estimator.GetAllocation(load_estimator.GetAllocationRequest(feeder_id=feeder_id))
    found.ClearField("voltages")
    if found.status != STATUS_CONVERGED:
        state = client.snapshot(feeder_id, fields=["devices"])
        demand = client.demand.GetDemand(GetDemandRequest(feeder_id=feeder_id, time=state.summary.scan_time))
        typical = defaultdict[str, float](float)
        for element, kw in zip(demand.element, demand.slots[0].p_kw, strict=True):
            typical[element] += kw
        loads = state.devices
        typical_kw = [typical.get(element, math.nan) for element in loads.element]
        found.loads.CopyFrom(
            load_estimator.AllocatedLoads(element=loads.element, p_kw=loads.p_kw, typical_p_kw=typical_kw)
        )
    return plain(found)


def redundancy(client: Client, feeder_id: str, _: Arguments) -> Plain:
    request = observability.AnalyseObservabilityRequest(feeder_id=feeder_id)
    found = client.observability.AnalyseObservability(request)
    found.ClearField("islands")
    return plain(found)


def placement(client: Client, feeder_id: str, given: Arguments) -> Plain:
    goal: Any = _GOALS.get(str(given.get("goal", "voltage")))
    if goal is None:
        raise InputError(f"the goal must be one of {', '.join(_GOALS)}")
    return plain(client.observability.PlaceMeters(observability.PlaceMetersRequest(feeder_id=feeder_id, goal=goal)))


def what_if(client: Client, feeder_id: str, given: Arguments) -> Plain:
    """`given` is a RunWhatIfRequest in JSON."""
    try:
        request = json_format.ParseDict(dict(given), topology.RunWhatIfRequest())
    except json_format.ParseError as error:
        raise InputError(str(error).partition("\n")[0]) from None
    request.feeder_id = feeder_id
    found = client.topology.RunWhatIf(request)
    for flow in (found.before, found.after):
        flow.ClearField("devices")
    return plain(found)


QUERIES: dict[str, Query] = {
    query.__name__: query for query in (fleet, snapshot, model, trend, allocation, redundancy, placement, what_if)
}
