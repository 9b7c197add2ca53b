import math
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import grpc
import numpy as np
import pytest
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from feedertwin.api.tables import columns
from feedertwin.api.telemetry import to_batch, to_point
from feedertwin.api.v1 import monitor_service_pb2 as api
from feedertwin.api.v1 import results_pb2 as results
from feedertwin.api.v1.telemetry_pb2 import QUALITY_BAD, QUALITY_SUSPECT, PointMap, Reading
from feedertwin.estimation.telemetry import Meter, Scan
from feedertwin.monitoring.estimator import Estimator
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin.simulation.metering import meter_plan
from feedertwin.simulation.published import ieee13
from feedertwin_services.runtime.settings import SERVICES
from rigs import Recorder, Site, refused, repeating, until

NOON = datetime(2026, 3, 10, 12, tzinfo=UTC)


def part(scan, rows, time):
    return Scan(scan.meters[rows], scan.values[rows], scan.sigmas[rows], time)


def spoilt(scan, row=-1):
    scan.values[row] *= 1.1
    return scan


def test_a_snapshot_is_the_librarys_estimate(client):
    site = Site(client, synthetic_feeder(200, seed=3))
    scan = spoilt(site.draw(noise=True))
    snapshot, expected = site.step(scan), Estimator(site.feeder).estimate(scan)
    for name in ("voltages", "branches", "devices", "residuals", "generation", "violations"):
        got = columns(getattr(snapshot, name))
        for column, values in getattr(expected, name).columns().items():
            if len(values) and (found := got.get("point_id" if column == "id" else column)) is not None:
                same = pytest.approx(values.tolist(), rel=2e-3, abs=1e-4) if values.dtype == float else values.tolist()
                assert found.tolist() == same, (name, column)
    assert len(snapshot.voltages.sigma_pu) == len(snapshot.voltages.bus) == site.created.node_count
    assert [finding.subject for finding in snapshot.findings] == [site.meters[-1].id]
    summary = snapshot.summary
    assert (summary.objective, summary.dof) == (pytest.approx(expected.objective, rel=1e-3), expected.dof)
    assert summary.extremes.losses_kw == pytest.approx(expected.losses_kw, rel=1e-4)
    assert summary.scan_time.ToDatetime(UTC) == scan.time
    assert (summary.model_version, summary.scan_number, summary.rejected_reading_count) == (1, 1, 1)


def test_a_feeder_without_readings_says_that_it_waits(client):
    site = Site(client)
    assert client.snapshot(site.id).summary.status == results.STATUS_WAITING
    with refused("FAILED_PRECONDITION", "no readings"):
        client.estimate(site.id)
    site.step()
    client.monitor.ClearReadings(api.ClearReadingsRequest(feeder_id=site.id))
    until(lambda: client.snapshot(site.id).summary.status == results.STATUS_WAITING)
    assert not client.snapshot(site.id).HasField("voltages")


def test_any_order_and_any_repetition_of_readings_gives_the_same_estimate(client):
    orderly, shuffled, rng = Site(client, simulated=True), Site(client, simulated=True), np.random.default_rng(0)
    scans = [orderly.draw(NOON + timedelta(seconds=second)) for second in range(4)]
    readings = []
    for scan in scans:
        client.publish(orderly.id, scan)
        batch = to_batch("", scan)
        readings += [
            Reading(measure_time=batch.measure_time, point_id=r.point_id.upper(), value=r.value, sigma=r.sigma)
            for r in batch.readings
        ]
    mixed = [readings[k] for k in rng.permutation(np.tile(np.arange(len(readings)), 2))]
    batches = [api.PublishRequest(feeder_id=shuffled.id, readings=mixed[k : k + 17]) for k in range(0, len(mixed), 17)]
    responses = list(client.monitor.StreamMeasurements(iter(batches)))
    assert sum(r.accepted_count + r.late_count for r in responses) == len(mixed)
    one, other = client.estimate(orderly.id), client.estimate(shuffled.id)
    assert sorted(one.residuals.value) == sorted(other.residuals.value)
    assert list(one.voltages.v_pu) == pytest.approx(list(other.voltages.v_pu), abs=1e-5)
    again = client.publish(orderly.id, scans[-1])
    assert (again.accepted_count, again.late_count, again.scan_number) == (0, len(orderly.meters), 4)


def test_a_readings_sigma_grows_with_its_age_and_then_it_expires(client):
    site = Site(client, simulated=True)
    scan = site.draw(NOON)
    fresh = site.step(Scan(scan.meters, scan.values, time=NOON)).residuals
    row = [meter.kind for meter in site.meters].index("p")
    aged = site.step(part(scan, slice(1), NOON + timedelta(minutes=4))).residuals
    assert aged.sigma[row] == pytest.approx(math.hypot(fresh.sigma[row], 0.02 * scan.values[row] * 2), rel=1e-5)
    expired = site.step(part(scan, slice(1), NOON + timedelta(minutes=6)))
    assert list(expired.residuals.point_id) == [site.meters[0].id]
    assert expired.summary.expired_reading_count == len(site.meters) - 1


def test_quality_and_scale_are_applied(client):
    meters = meter_plan(ieee13())
    points = [to_point(meter) for meter in meters]
    points[2].scale = 1000
    site = Site(client, meters=meters, points=points)
    scan = site.draw()
    batch = to_batch(site.id, scan)
    batch.readings[0].quality, batch.readings[1].quality = QUALITY_BAD, QUALITY_SUSPECT
    batch.readings[0].value, batch.readings[2].value, batch.readings[2].sigma = math.nan, scan.values[2] / 1000, 0.01
    assert client.monitor.Publish(batch).accepted_count == len(meters)
    residuals = client.estimate(site.id).residuals
    assert residuals.point_id[0] == meters[1].id
    assert [*residuals.sigma[:2], residuals.value[1]] == pytest.approx([3 * scan.sigmas[1], 10, scan.values[2]])


def test_a_bad_reading_is_refused_alone_and_a_bad_batch_does_not_end_the_stream(client):
    regulator = next(unit.id for unit in ieee13().transformers if unit.regulated_winding)
    site = Site(
        client,
        meters=(Meter("v", "v", "bus.632", "a"), Meter("t", "tap", regulator), Meter("s", "status", "line.671692")),
    )
    wrong = [
        (Reading(point_id="x", value=1), "point_id"),
        (Reading(point_id="v", value=math.inf), "value"),
        (Reading(point_id="v", value=2400, sigma=-1), "sigma"),
        (Reading(point_id="v", value=2400, measure_time={"seconds": int(time.time()) + 3600}), "measure_time"),
        (Reading(point_id="v", value=2400, measure_time={}), "measure_time"),
        (Reading(point_id="t", value=40), "value"),
        (Reading(point_id="s", value=0.5), "value"),
        (Reading(point_id="s", quality=QUALITY_BAD), "quality"),
    ]
    readings = [*(reading for reading, _ in wrong), Reading(point_id="v", value=2450)]
    batches = [api.PublishRequest(feeder_id=name, readings=readings) for name in ("nowhere", site.id)]
    unknown, mixed = client.monitor.StreamMeasurements(iter(batches))
    assert (unknown.rejected_count, unknown.rejections[0].reason) == (9, "feeder_id: there is no feeder 'nowhere'")
    assert [(r.index, r.reason.split(":")[0]) for r in mixed.rejections] == list(enumerate(f for _, f in wrong))
    assert list(client.estimate(site.id).residuals.value) == [2450]
    with refused("RESOURCE_EXHAUSTED", "readings"):
        client.monitor.Publish(api.PublishRequest(feeder_id=site.id, readings=[Reading()] * 5001))


def test_a_new_point_map_keeps_the_readings_of_the_points_that_stay(client):
    site = Site(client)
    scan = site.draw()
    site.step(scan)
    old = client.monitor.GetPointMap(api.GetPointMapRequest(feeder_id=site.id))
    moved = Meter(site.meters[0].id, "v", "bus.680", "a")
    client.set_points(site.id, [moved, *site.meters[:1:-1]])
    residuals = client.estimate(site.id).residuals
    expected = {meter.id: value for meter, value in zip(site.meters[2:], scan.values[2:], strict=True)}
    assert dict(zip(residuals.point_id, residuals.value, strict=True)) == pytest.approx(expected)
    with refused("ABORTED", "point_map.etag"):
        client.monitor.UpdatePointMap(api.UpdatePointMapRequest(point_map=old))


@pytest.mark.parametrize(
    ("point", "text"),
    [
        ({"element": "bus.6322"}, "points[1].element"),
        ({"element": "bus.652", "phase": "b"}, "points[1].phase"),
        ({"id": "FIRST", "phase": "b"}, "points[1].id"),
        ({"sigma": 0}, "points[1].sigma"),
        ({"declared": True}, "points[1].declared"),
        ({"kind": 0}, "points[1]: meter m: its kind is missing"),
    ],
)
def test_a_bad_point_is_named(client, point, text):
    client.create_feeder("a", ieee13())
    good = {"id": "m", "kind": "METER_KIND_V", "element": "bus.632", "phase": "a"}
    with refused("INVALID_ARGUMENT", text):
        points = PointMap(feeder_id="a", points=[good | {"id": "first"}, good | point])
        client.monitor.UpdatePointMap(api.UpdatePointMapRequest(point_map=points))


def test_a_switch_follows_whichever_came_last_of_its_command_and_its_telemetry(client):
    site = Site(client, meters=(*meter_plan(ieee13()), Meter("s", "status", "line.671692")))
    opened = {"line.671692": 0}
    assert site.step(settings=opened).summary.extremes.dead_node_count == 6
    client.change_settings(site.id, {"line.671692": 1})
    closed = site.draw()
    assert site.step(part(closed, slice(-1), closed.time)).summary.extremes.dead_node_count == 0
    assert [setting.closed for setting in site.step(settings=opened).settings] == [False]


def test_declared_output_holds_and_is_tested(client):
    feeder = synthetic_feeder(200, seed=1)
    meters, told = meter_plan(feeder), Meter("told", "p", "generator.dg1", "abc")
    site = Site(client, feeder, meters, points=[*meters, to_point(told, declared=True)], simulated=True)
    client.publish(site.id, Scan([told], [12.0], time=NOON))
    generation = columns(site.step(time=NOON + timedelta(days=1), generation={"generator.dg1": 12}).generation)
    assert generation["expected_p_kw"][generation["element"] == "generator.dg1"][0] == pytest.approx(12)


def test_a_snapshot_says_how_old_it_is(client):
    site = Site(client, stale_after_seconds=100)
    old = site.step(time=datetime.now(UTC) - timedelta(hours=1)).summary
    assert old.stale
    assert 3600 < old.age_seconds < client.snapshot(site.id).summary.age_seconds < 3800
    assert client.monitor.GetFleetSummary(api.GetFleetSummaryRequest()).stale_count == 1
    assert not site.step().summary.stale
    assert not Site(client, simulated=True).step(time=NOON).summary.stale


def test_an_unobservable_scan_has_only_what_the_meters_determine(client):
    site = Site(client, meters=meter_plan(ieee13(), flows=0, currents=0, voltages=0, smart_share=0), no_pseudo=True)
    site.step()
    snapshot = site.step()
    assert snapshot.summary.status == results.STATUS_UNOBSERVABLE
    assert 0 < len(snapshot.voltages.bus) == len(snapshot.voltages.v_pu) < site.created.node_count
    assert [alarm.kind for alarm in snapshot.summary.alarms] == [results.ALARM_KIND_UNSOLVED]


def test_a_scan_that_cannot_be_solved_has_a_reason_and_no_old_state(client):
    site = Site(client)
    assert site.step().HasField("voltages")
    crushing = [replace(load, p_kw=1e3 * load.p_kw, v_min_pu=0, v_low_pu=0) for load in site.feeder.loads]
    client.update_model(site.id, replace(site.feeder, loads=crushing), etag="*")
    client.set_points(site.id, [Meter("s", "status", "line.671692")])
    snapshot = site.step(Scan([Meter("s", "status", "line.671692")], [1]))
    assert (snapshot.summary.status, bool(snapshot.summary.reason)) == (results.STATUS_DIVERGED, True)
    assert not snapshot.HasField("voltages")
    assert not snapshot.summary.HasField("extremes")
    client.update_model(site.id, site.feeder, etag="*")
    healed = client.estimate(site.id)
    assert (healed.summary.status, healed.summary.used_reading_count) == (results.STATUS_CONVERGED, 0)
    assert len(healed.voltages.bus) == site.created.node_count


def test_alarms_do_not_flap_and_their_stream_resumes_where_it_stopped(client):
    site = Site(client, limits="LIMITS_EN50160", feeder=synthetic_feeder(200, seed=3))
    start = client.monitor.GetFleetSummary(api.GetFleetSummaryRequest()).last_event_sequence

    def alarms_after(*faults):
        for is_faulty in faults:
            summary = site.step(spoilt(site.draw()) if is_faulty else site.draw()).summary
        return [alarm.subject for alarm in summary.alarms]

    assert alarms_after(1, 0, 1, 0, 1) == []
    assert not client.estimate(site.id).summary.alarms, "the same scan again is no second witness"
    assert alarms_after(1) == alarms_after(0, 0, 1, 0, 0) == [site.meters[-1].id]
    raised = next(client.watch_events([site.id], after=start))
    assert alarms_after(0) == []
    alarms_after(1, 1)
    client.delete_feeder(site.id)
    resumed = client.watch_events([site.id], after=raised.sequence)
    events = [raised, next(resumed), next(resumed), next(resumed)]
    assert [event.sequence - start for event in events] == [1, 2, 3, 4]
    assert [event.transition for event in events] == [api.TRANSITION_RAISED, api.TRANSITION_CLEARED] * 2
    assert raised.alarm.finding.statistic > raised.alarm.finding.threshold
    with refused("OUT_OF_RANGE", "after_sequence"):
        next(client.watch_events(after=start + 1000))


def test_masks_and_labels_keep_snapshots_small(client):
    site = Site(client)
    whole = site.step()
    narrow = client.snapshot(site.id, fields=["voltages.v_pu", "findings"])
    assert [field.name for field, _ in narrow.ListFields()] == ["summary", "layout_id", "voltages"]
    assert narrow.voltages == results.Voltages(v_pu=whole.voltages.v_pu)
    with Recorder(client.monitor.WatchSnapshots(api.WatchSnapshotsRequest(labels_once=True))) as watch:
        until(lambda: watch.items)
        last = site.step().summary.sequence
        until(lambda: watch.items[-1].summary.sequence == last)
        assert [bool(item.voltages.bus) for item in watch.items[:2]] == [True, False]
        client.update_model(site.id, site.feeder, etag="*")
        until(lambda: watch.items[-1].summary.model_version == 2)
    assert watch.items[-1].voltages.bus == whole.voltages.bus
    assert watch.items[-1].layout_id != whole.layout_id


def test_a_burst_is_merged_and_counted_and_a_watcher_that_never_reads_holds_nobody_up(rig, client):
    site = Site(client, synthetic_feeder(2000, seed=1), simulated=True)
    scan = site.draw()
    with grpc.insecure_channel(rig.settings.address("monitor"), [("grpc.http2.bdp_probe", 0)]) as channel:
        stuck = type(client.monitor)(channel).WatchSnapshots(api.WatchSnapshotsRequest())
        stuck.initial_metadata()
        skipped = rig.metrics("monitor")["feedertwin_watch_skipped_total",]
        with Recorder(
            client.monitor.WatchSnapshots(api.WatchSnapshotsRequest(read_mask={"paths": ["summary"]}))
        ) as watch:
            burst = [to_batch(site.id, part(scan, slice(None), NOON + timedelta(seconds=k))) for k in range(150)]
            assert list(client.monitor.StreamMeasurements(iter(burst)))[-1].scan_number == 150
            until(lambda: watch.items and watch.items[-1].summary.scan_number == 150)
            for _ in range(60):
                client.estimate(site.id, fields=["summary"])
        stuck.cancel()
    metrics = rig.metrics("monitor")
    assert metrics["feedertwin_watch_skipped_total",] > skipped
    assert metrics["feedertwin_merged_scans_total",] >= sum(s.summary.merged_scan_count for s in watch.items) > 0


def test_a_slow_feeder_does_not_hold_up_a_quick_one_on_its_worker(rig, client):
    slow, quick = Site(client, synthetic_feeder(8000, seed=1)), Site(client)
    until(lambda: len(rig.store.roster.owners()) == 2)
    scheduler = rig.store.connection.redis.get("ft:lease")
    rig.store.roster.assign(scheduler, {quick.id: rig.store.roster.owners()[slow.id]})
    quick.step()
    scan = slow.draw()
    scan.values[::7] *= 1.3
    with repeating(lambda: quick.step().summary, 0) as others:
        summary = slow.step(scan).summary
    end = summary.create_time.ToNanoseconds() / 1e9
    assert sum(end - summary.compute_seconds < s.create_time.ToNanoseconds() / 1e9 < end for s in others) >= 2


def test_the_fleet_and_the_trend_are_summed_up_and_bounded(client):
    sites = [Site(client) for _ in range(3)]
    for _ in range(7):
        sites[1].step()
    first = client.monitor.GetFleetSummary(api.GetFleetSummaryRequest(page_size=2))
    rest = client.monitor.GetFleetSummary(api.GetFleetSummaryRequest(page_token=first.next_page_token))
    assert [summary.feeder_id for summary in (*first.summaries, *rest.summaries)] == [site.id for site in sites]
    assert (first.total_size, first.converged_count, first.waiting_count) == (3, 1, 2)
    trend = client.monitor.GetTrend(api.GetTrendRequest(feeder_id=sites[1].id)).summaries
    assert [summary.scan_number for summary in trend] == [3, 4, 5, 6, 7]


def test_streams_are_limited_and_given_back(rig, client):
    until(lambda: rig.metrics("monitor")["feedertwin_open_streams",] == 0)
    calls = [client.monitor.WatchEvents(api.WatchEventsRequest()) for _ in range(rig.settings.max_streams)]
    for call in calls:
        call.initial_metadata()
    with refused("RESOURCE_EXHAUSTED", "8 streams"):
        next(client.watch_snapshots())
    assert client.fleet() == []
    for call in calls:
        call.cancel()
    until(lambda: rig.metrics("monitor")["feedertwin_open_streams",] == 0)


def test_metrics_tell_of_convergence_findings_ingest_and_calls(rig, client):
    before = rig.metrics("monitor")
    site = Site(client, synthetic_feeder(200, seed=3))
    for _ in range(2):
        site.step(spoilt(site.draw(noise=True)))
    with refused("NOT_FOUND"):
        client.snapshot("nowhere")
    now = rig.metrics("monitor")
    assert now["feedertwin_feeder_converged", site.id] == now["feedertwin_alarms", "bad_measurement"] == 1
    assert 0.3 < now["feedertwin_feeder_objective_ratio", site.id] < 2
    rise = {key: value - before.get(key, 0) for key, value in now.items()}
    assert rise["feedertwin_readings_total", "accepted"] == 2 * len(site.meters)
    assert rise["feedertwin_snapshot_latency_seconds_count",] == 2
    assert rise["feedertwin_estimates_total", "converged"] >= 2
    assert rise["feedertwin_rpc_total", "NOT_FOUND", "GetSnapshot"] == 1


@pytest.mark.parametrize("service", SERVICES)
def test_each_service_has_health_reflection_and_metrics(rig, service):
    assert rig.is_healthy(service)
    assert rig.get(service, "/readyz")[0] == 200
    assert rig.metrics(service)["feedertwin_store_up",] == 1
    with grpc.insecure_channel(rig.settings.address(service)) as channel:
        names = ProtoReflectionDescriptorDatabase(channel).get_services()
    assert f"feedertwin.api.v1.{service.title().replace('_', '')}Service" in names
