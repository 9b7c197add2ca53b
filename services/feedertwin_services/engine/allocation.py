"""The load estimator, on a feeder's latest readings."""

from feedertwin.api.tables import fill_table
from feedertwin.api.v1.load_estimator_service_pb2 import Allocation
from feedertwin.api.v1.results_pb2 import STATUS_CONVERGED, STATUS_DIVERGED
from feedertwin.demand.allocation import LoadEstimator
from feedertwin.estimation.points import TOTAL
from feedertwin.estimation.telemetry import Meter, Scan
from feedertwin.network.state import device_kva
from feedertwin_services.engine.telemetry import Selection
from feedertwin_services.engine.twin import Twin
from feedertwin_services.runtime.requests import now, timestamp


def allocate(twin: Twin, selection: Selection, scan_number: int) -> Allocation:
    network, (scan, settings) = twin.network, _corrected(twin, selection)
    estimator = LoadEstimator(network.feeder, demand=twin.demand)
    estimator.settings = settings
    found = estimator.allocate(scan)
    used = {meter.id for meter in scan.meters} - set(found.unused)
    response = Allocation(
        feeder_id=twin.feeder.id,
        model_version=twin.feeder.model_version,
        revision=twin.feeder.revision,
        scan_number=scan_number,
        scan_time=timestamp(selection.time),
        create_time=now(),
        status=STATUS_CONVERGED if found.status == "converged" else STATUS_DIVERGED,
        reason=found.reason,
        iterations=found.iterations,
        unused_point_ids=[meter.id for meter in selection.scan.meters if meter.id not in used],
    )
    if found.has_state:
        legs = network.legs
        mean = twin.demand.forecast(network, scan.time).mean if twin.demand and scan.time else legs.power
        typical = device_kva(network, mean)
        fill_table(
            response.loads, found.devices.columns() | {"typical_p_kw": typical.real, "typical_q_kvar": typical.imag}
        )
        fill_table(response.areas, found.areas.columns())
        fill_table(response.voltages, found.voltages.columns())
        response.losses_kw = found.losses_kw
    return response


def _corrected(twin: Twin, selection: Selection) -> tuple[Scan, dict[str, float]]:
    """The load estimator believes all that it is told, so the faults that the diagnosis finds are put right first."""
    scan, estimate = selection.scan, twin.estimate(selection)
    if estimate.status != "converged" or not estimate.findings:
        return scan, twin.positions(selection)
    rejected, units = set(estimate.residuals.id[estimate.residuals.rejected]), estimate.generation
    wrong = {(units.element[k], units.phase[k]): k for k in (units.verdict == "mismatched").nonzero()[0]}
    by_leg = {element for element, phase in wrong if phase != TOTAL}
    elements = {element for element, _ in wrong}
    rows = [
        (meter, value, sigma)
        for meter, value, sigma in zip(scan.meters, scan.values, scan.sigmas, strict=True)
        if meter.id not in rejected and not (sigma == 0 and meter.element in elements)
    ]
    rows += [
        (Meter(f"estimated {kind} {element} {phase}", kind, element, phase), output[k], 0.0)
        for (element, phase), k in wrong.items()
        if phase != TOTAL or element not in by_leg
        for kind, output in (("p", units.p_kw), ("q", units.q_kvar))
    ]
    corrected = Scan([row[0] for row in rows], [row[1] for row in rows], [row[2] for row in rows], scan.time)
    return corrected, dict(estimate._diagnosis.solution.problem.circuit.settings)
