"""The load estimator, on a feeder's latest readings."""

from feedertwin.api.tables import fill_table
from feedertwin.api.v1.load_estimator_service_pb2 import Allocation
from feedertwin.api.v1.results_pb2 import STATUS_CONVERGED, STATUS_DIVERGED
from feedertwin.demand.allocation import LoadEstimator
from feedertwin.network.state import labels
from feedertwin.numerics.arrays import sum_by
from feedertwin_services.engine.telemetry import Selection
from feedertwin_services.engine.twin import Twin
from feedertwin_services.runtime.requests import now, timestamp


def allocate(twin: Twin, selection: Selection, scan_number: int) -> Allocation:
    network, scan = twin.network, selection.scan
    estimator = LoadEstimator(network.feeder, demand=twin.demand)
    estimator.settings = twin.positions(selection)
    found = estimator.allocate(scan)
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
        unused_point_ids=found.unused,
    )
    if found.has_state:
        legs = network.legs
        mean = twin.demand.forecast(network, scan.time).mean if twin.demand and scan.time else legs.power
        typical = sum_by(legs.device, mean[: legs.n_device_legs], len(network.devices))
        typical *= labels(network).device_sign * network.base_va / 1e3
        fill_table(
            response.loads, found.devices.columns() | {"typical_p_kw": typical.real, "typical_q_kvar": typical.imag}
        )
        fill_table(response.areas, found.areas.columns())
        fill_table(response.voltages, found.voltages.columns())
        response.losses_kw = found.losses_kw
    return response
