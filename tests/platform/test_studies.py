"""DemandService, LoadEstimatorService and ObservabilityService."""

import threading
from dataclasses import replace
from datetime import UTC, date, datetime

import pytest

from feedertwin.api.demand import to_upload
from feedertwin.api.tables import columns
from feedertwin.api.telemetry import to_point
from feedertwin.api.v1 import demand_service_pb2 as demand_api
from feedertwin.api.v1 import observability_service_pb2 as planning
from feedertwin.api.v1.load_estimator_service_pb2 import AllocateRequest, GetAllocationRequest
from feedertwin.demand.aggregation import Demand
from feedertwin.demand.allocation import LoadEstimator
from feedertwin.demand.curves import Curves
from feedertwin.demand.customers import Customers
from feedertwin.estimation.telemetry import Meter
from feedertwin.monitoring.estimator import Estimator
from feedertwin.observability.analysis import observe
from feedertwin.observability.placement import place_meters
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13
from rigs import Site, refused, until

FEEDER = replace(ieee13(), time_zone="America/Sao_Paulo")
LOAD = FEEDER.loads[0].id
MORNING = datetime(2026, 3, 10, 14, tzinfo=UTC)  # 11:00 on a Tuesday in São Paulo
CURVES = Curves(["home"] * 6, ["weekday", "saturday", "sunday"] * 2, [0] * 3 + [43_200] * 3, [1, 1, 2, 3, 3, 2])
CUSTOMERS = Customers(["1", "2", "3"], [LOAD, LOAD, "load.none"], ["home"] * 3, [""] * 3, [72_000, 144_000, 5])


def load_kw(client, feeder_id, **when):
    found = client.demand.GetDemand(demand_api.GetDemandRequest(feeder_id=feeder_id, **when))
    return [
        columns(demand_api.DemandSlot(p_kw=s.p_kw))["p_kw"][[e == LOAD for e in found.element]].sum()
        for s in found.slots
    ]


def test_demand_follows_the_bills_the_feeders_clock_and_its_holidays(client):
    client.create_feeder("a", FEEDER)
    report = client.upload_demand("a", CUSTOMERS, CURVES, holidays=[date(2026, 3, 11)])
    assert (report.customer_count, list(report.unplaced.element), list(report.unplaced.kwh)) == (3, ["load.none"], [5])
    assert client.demand.GetDemandReport(demand_api.GetDemandReportRequest(feeder_id="a")) == report
    # 216,000 kWh a month are 300 kW, and the curves' weekly mean is 2.
    assert load_kw(client, "a", time=MORNING) == pytest.approx([150])
    assert load_kw(client, "a", day="2026-03-10") == pytest.approx([150, 450])
    assert load_kw(client, "a", day="2026-03-11") == pytest.approx([300, 300])
    client.demand.DeleteDemand(demand_api.DeleteDemandRequest(feeder_id="a"))
    assert load_kw(client, "a") == pytest.approx([FEEDER.loads[0].p_kw])


def test_the_demand_is_the_prior_of_the_estimate_and_of_the_allocation(client):
    site = Site(client, FEEDER, simulated=True)
    with refused("FAILED_PRECONDITION", "no readings"):
        client.load_estimator.GetAllocation(GetAllocationRequest(feeder_id=site.id))
    client.upload_demand(site.id, CUSTOMERS, CURVES)
    scan, demand = site.draw(MORNING), Demand(FEEDER, CUSTOMERS, CURVES)
    expected = Estimator(FEEDER, demand=demand).estimate(scan).devices
    assert list(site.step(scan).devices.p_kw) == pytest.approx(expected.p_kw, abs=0.01)

    latest = client.load_estimator.GetAllocation(GetAllocationRequest(feeder_id=site.id))
    allocated = LoadEstimator(FEEDER, demand=demand).allocate(scan)
    assert list(latest.loads.p_kw) == pytest.approx(allocated.devices.p_kw, abs=0.01)
    assert list(latest.areas.status) == allocated.areas.status.tolist()
    assert latest.loads.typical_p_kw[list(latest.loads.element).index(LOAD)] == pytest.approx(150)
    site.step(time=MORNING.replace(minute=1))
    assert client.load_estimator.GetAllocation(GetAllocationRequest(feeder_id=site.id)) == latest
    assert client.load_estimator.Allocate(AllocateRequest(feeder_id=site.id)).scan_number == 2


def test_an_allocation_is_not_misled_by_the_faults_that_the_diagnosis_finds(client):
    site = Site(client, ieee13(generators=True), meter_plan(ieee13(), flows=5, voltages=4))
    scan = site.draw(generation={"generator.dg1": 900})
    row = [meter.kind for meter in site.meters].index("p")
    scan.values[row] *= -1
    client.publish(site.id, scan)
    found = client.load_estimator.Allocate(AllocateRequest(feeder_id=site.id))
    assert found.reason == ""
    assert site.meters[row].id in found.unused_point_ids
    assert found.loads.p_kw[list(found.loads.element).index("generator.dg1")] == pytest.approx(900, rel=0.15)


@pytest.mark.parametrize(
    ("spoil", "code", "text"),
    [
        (lambda p: p[-1].customers[1].kwh.append(1), "INVALID_ARGUMENT", "customers[1].kwh"),
        (lambda p: setattr(p[-1].customers[2], "id", "1"), "INVALID_ARGUMENT", "customers[2].id: the id 1 comes twice"),
        (lambda p: p[1].curves.pop(), "INVALID_ARGUMENT", "curves[0].day_type: the class home has no sunday curve"),
        (lambda p: p[0].holidays.append("25/12"), "INVALID_ARGUMENT", "holidays[0]"),
        (lambda p: setattr(p[1], "feeder_id", "b"), "INVALID_ARGUMENT", "one upload is for one feeder"),
        (lambda p: p.extend([p[-1]] * 200), "RESOURCE_EXHAUSTED", "over the limit of 500"),
        (lambda p: p.clear(), "INVALID_ARGUMENT", "feeder_id"),
    ],
)
def test_a_bad_upload_is_named_and_leaves_the_old_demand(client, spoil, code, text):
    client.create_feeder("a", FEEDER)
    report = client.upload_demand("a", CUSTOMERS, CURVES)
    pieces = to_upload("a", CUSTOMERS, CURVES, ())
    spoil(pieces)
    with refused(code, text):
        client.demand.UploadDemand(iter(pieces))
    assert client.demand.GetDemandReport(demand_api.GetDemandReportRequest(feeder_id="a")) == report


def test_an_upload_that_breaks_off_stores_nothing(rig, client):
    client.create_feeder("a", FEEDER)
    release = threading.Event()

    def pieces():
        yield from to_upload("a", CUSTOMERS, CURVES, ())
        release.wait()

    call = client.demand.UploadDemand.future(pieces())
    until(lambda: rig.metrics("demand")["feedertwin_open_streams",] == 1)
    call.cancel()
    release.set()
    until(lambda: rig.metrics("demand")["feedertwin_open_streams",] == 0)
    with refused("NOT_FOUND"):
        client.demand.GetDemandReport(demand_api.GetDemandReportRequest(feeder_id="a"))


def test_curves_need_the_feeders_time_zone(client):
    client.create_feeder("a", replace(FEEDER, time_zone=None))
    with refused("FAILED_PRECONDITION", "time_zone"):
        client.upload_demand("a", CUSTOMERS, CURVES)


def test_observability_of_the_live_plan_and_of_a_proposed_one(client):
    site = Site(client, meters=meter_plan(ieee13(), flows=2))

    def analyse(**plan):
        request = planning.AnalyseObservabilityRequest(feeder_id=site.id, plan={"no_pseudo": True, **plan})
        return client.observability.AnalyseObservability(request)

    expected, found = observe(site.feeder, site.meters, pseudo=False), analyse()
    assert (found.observable, found.reason) == (False, expected.reason)
    assert columns(found.redundancy)["role"].tolist() == expected.redundancy.role.tolist()
    assert columns(found.islands)["status"].tolist() == expected.islands.status.tolist()
    missing = zip(*(columns(found.restoration)[name] for name in ("kind", "element", "phase")), strict=True)
    added = [to_point(Meter(f"new{k}", *row)) for k, row in enumerate(missing)]
    assert analyse(added_points=added).observable
    assert not analyse(added_points=added[1:]).observable

    scan = site.draw()
    site.step(type(scan)(scan.meters[:5], scan.values[:5], time=scan.time))
    assert len(analyse(removed_point_ids=[site.meters[0].id]).redundancy.point_id) == 4
    assert len(analyse(all_points=True).redundancy.point_id) == len(site.meters)
    with refused("INVALID_ARGUMENT", "plan.removed_point_ids"):
        analyse(removed_point_ids=["nothing"])


def test_placement_is_the_librarys_and_its_points_can_be_mapped(client):
    site = Site(client)
    found = client.observability.PlaceMeters(planning.PlaceMetersRequest(feeder_id=site.id, count=2))
    expected = place_meters(site.feeder, site.meters, 2).sites
    assert list(found.sites.element) == expected.element.tolist()
    assert list(found.sites.gain_pct) == pytest.approx(expected.gain_pct, rel=1e-4)
    assert len(client.set_points(site.id, [*site.meters, *found.points]).points) > len(site.meters)
    with refused("INVALID_ARGUMENT", "count"):
        client.observability.PlaceMeters(planning.PlaceMetersRequest(feeder_id=site.id, count=-1))
