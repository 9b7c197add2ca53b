"""kill -9 of each process of the embedded platform. The times that recovery takes are in benchmarks/recovery.py."""

from dataclasses import replace

import psutil
import pytest

from feedertwin.api.v1 import monitor_service_pb2 as monitor
from feedertwin.api.v1.demand_service_pb2 import GetDemandReportRequest
from feedertwin.api.v1.topology_service_pb2 import GetFeederRequest, RunWhatIfRequest
from feedertwin.demand.curves import Curves
from feedertwin.demand.customers import Customers
from feedertwin.simulation.generator import synthetic_feeder
from feedertwin_services.runtime.settings import SERVICES
from rigs import Recorder, Site, living, repeating, until


@pytest.fixture
def site(rig, client):
    """A feeder with something of every kind stored. Afterwards it must all be there, and the platform whole."""
    site = Site(client, replace(synthetic_feeder(200, seed=3), time_zone="UTC"))
    load = site.feeder.loads[0]
    curves = Curves(["flat"] * 3, ["weekday", "saturday", "sunday"], [0] * 3, [1] * 3)
    report = client.upload_demand(site.id, Customers(["1"], [load.id], ["flat"], [""], [720 * load.p_kw]), curves)
    changed = client.change_settings(site.id, {"line.head": 1})
    site.step()
    yield site
    until(lambda: all(map(rig.is_healthy, SERVICES)) and rig.platform.workers() == 2, "health")
    assert until(lambda: client.get_model(site.id)) == site.feeder
    assert client.topology.GetFeeder(GetFeederRequest(feeder_id=site.id)).settings == changed.settings
    assert until(lambda: client.demand.GetDemandReport(GetDemandReportRequest(feeder_id=site.id))) == report
    until(site.is_estimated, "a new estimate")


def assert_in_order(snapshots):
    for field in ("sequence", "scan_number"):
        numbers = [getattr(snapshot.summary, field) for snapshot in snapshots]
        assert numbers == sorted(numbers)
    assert len({snapshot.summary.sequence for snapshot in snapshots}) == len(snapshots)


def test_when_an_actor_is_killed_another_goes_on_with_the_same_alarms(rig, client, site):
    def faulty():
        scan = site.draw()
        scan.values[-1] *= 1.1
        return client.publish(site.id, scan)

    watch, events = monitor.WatchSnapshotsRequest(), monitor.WatchEventsRequest()
    with (
        Recorder(client.monitor.WatchSnapshots(watch)) as seen,
        Recorder(client.monitor.WatchEvents(events)) as told,
        repeating(faulty) as sent,
    ):
        until(lambda: any(event.alarm.subject for event in told.items), "the alarm")
        owner = rig.store.roster.owners()[site.id]
        rig.kill(rig.pid_of(owner))
        until(lambda: rig.store.roster.owners()[site.id] != owner, "a new owner")
        later = sent[-1].scan_number + 10
        until(lambda: seen.items[-1].summary.scan_number > later, "new snapshots")
    assert_in_order(seen.items)
    assert [event.alarm.subject for event in told.items if event.alarm.subject] == [site.meters[-1].id]


def test_each_service_comes_back_after_kill_9(rig, client, site):
    before = rig.platform.pids
    for service in SERVICES:
        rig.kill(before[service])
    for service in SERVICES:
        until(lambda service=service: rig.platform.pids[service] != before[service] and rig.is_healthy(service))
    assert until(lambda: client.topology.RunWhatIf(RunWhatIfRequest(feeder_id=site.id))).before.converged


def test_kill_9_of_the_store_loses_no_acknowledged_change_and_no_snapshot_goes_back(rig, client, site):
    redis, other = rig.store.connection.redis, Site(client)
    # A dump with an old snapshot in it is what a restart finds on disk.
    redis.bgrewriteaof()
    until(lambda: not redis.info()["aof_rewrite_in_progress"])
    newest = [site.step() for _ in range(3)][-1]
    with (
        Recorder(client.monitor.WatchSnapshots(monitor.WatchSnapshotsRequest(feeder_ids=[site.id]))) as seen,
        repeating(lambda: client.update_model(other.id, other.feeder, etag="*").model_version, 0.001) as acknowledged,
    ):
        until(lambda: len(acknowledged) > 3)
        owners = until(lambda: len(found := rig.store.roster.owners()) == 2 and found)
        count, pid = len(acknowledged), redis.info()["process_id"]
        rig.kill(pid)
        until(lambda: len(acknowledged) > count + 3, "writes after the restart")
        after = until(lambda: client.snapshot(site.id))
        until(site.is_estimated)
        until(lambda: seen.items[-1].summary.scan_number > newest.summary.scan_number, "the same stream to go on")
    assert redis.info()["process_id"] != pid
    assert rig.store.roster.owners() == owners, "no feeder is moved, and compiled again, for nothing"
    assert acknowledged == sorted(set(acknowledged)), "a lost write would give its version number out again"
    assert (after.summary.scan_time, after.residuals.value) == (newest.summary.scan_time, newest.residuals.value)
    assert_in_order(seen.items)


def test_when_the_embedded_ray_dies_health_turns_bad_readings_still_come_in_and_it_starts_again(rig, client, site):
    family = psutil.Process(rig.platform.pids["scheduler"]).children(recursive=True)
    rig.kill(next(process.pid for process in family if process.name() == "gcs_server"))
    until(lambda: not living(family), "the end of what was left of it")
    until(lambda: not rig.is_healthy("monitor"), "bad health")
    assert (rig.is_healthy("topology"), rig.get("monitor", "/readyz")[0]) == (True, 200)
    number = client.publish(site.id, site.draw()).scan_number
    until(lambda: client.snapshot(site.id).summary.scan_number == number, "the scan that came meanwhile")
