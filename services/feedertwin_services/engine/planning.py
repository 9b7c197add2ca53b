"""Observability and meter placement, on the live plan of meters or a proposed one."""

import math
from typing import Any

from feedertwin.api import enums
from feedertwin.api.tables import fill_table
from feedertwin.api.telemetry import to_meter, to_point
from feedertwin.api.v1 import observability_service_pb2 as api
from feedertwin.estimation.telemetry import SETTING_KINDS, Meter, Scan
from feedertwin.observability.analysis import observe
from feedertwin.observability.placement import place_meters
from feedertwin_services.engine.telemetry import Selection
from feedertwin_services.engine.twin import Twin
from feedertwin_services.runtime.checks import check_points
from feedertwin_services.runtime.failures import invalid

_SITES = 5


def analyse(twin: Twin, selection: Selection | None, request: api.AnalyseObservabilityRequest) -> api.Observability:
    found = observe(twin.network.feeder, **_arguments(twin, selection, request.plan))
    response = api.Observability(
        model_version=twin.feeder.model_version,
        observable=found.observable,
        reason=found.reason,
        warnings=found.warnings,
    )
    for name in ("redundancy", "restoration", "islands"):
        fill_table(getattr(response, name), getattr(found, name).columns())
    return response


def place(twin: Twin, selection: Selection | None, request: api.PlaceMetersRequest) -> api.Placement:
    check_points(twin.network, request.candidates, "candidates")
    goal: Any = enums.words(api.Goal.DESCRIPTOR).get(request.goal, "voltage")
    found = place_meters(
        twin.network.feeder,
        count=request.count or _SITES,
        goal=goal,
        candidates=[to_meter(point) for point in request.candidates] or None,
        **{name: value for name, value in twin.options.items() if name.endswith("_sigma")},
        **_arguments(twin, selection, request.plan),
    )
    response = api.Placement(model_version=twin.feeder.model_version, points=map(to_point, found.meters))
    fill_table(response.sites, found.sites.columns())
    fill_table(response.loss_costs, found.loss_costs.columns())
    return response


def _arguments(twin: Twin, selection: Selection | None, plan: api.MeterPlan) -> dict[str, Any]:
    """Only sigmas and declared outputs matter, so a meter without a reading reads 0."""
    rows: dict[Meter, tuple[float, float]] = {}
    if selection is None or plan.all_points:
        rows = {meter: (0.0, sigma) for meter, sigma in twin.telemetry.sigmas.items() if sigma != 0}
    if selection is not None:
        scan = selection.scan
        rows |= zip(scan.meters, zip(scan.values.tolist(), scan.sigmas.tolist(), strict=True), strict=True)
    removed = {name.lower() for name in plan.removed_point_ids}
    if unknown := removed - {"*", *(meter.id.lower() for meter in twin.telemetry.meters)}:
        raise invalid("plan.removed_point_ids", f"{min(unknown)!r} is not in the point map")
    rows = {meter: row for meter, row in rows.items() if not {"*", meter.id.lower()} & removed}
    check_points(twin.network, plan.added_points, "plan.added_points")
    taken = {meter.id.lower() for meter in rows}
    for index, point in enumerate(plan.added_points):
        if point.id.lower() in taken:
            raise invalid(f"plan.added_points[{index}].id", f"the plan has a point {point.id} already")
        if not point.declared:
            rows[to_meter(point)] = 0.0, point.sigma or math.nan
    rows = {meter: row for meter, row in rows.items() if meter.kind not in SETTING_KINDS}
    return {
        "meters": Scan(list(rows), [value for value, _ in rows.values()], [sigma for _, sigma in rows.values()]),
        "pseudo": not plan.no_pseudo,
        "settings": twin.changed(twin.positions(selection), plan.settings, "plan.settings"),
    }
