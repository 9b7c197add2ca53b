"""Two monitors on an outside Redis, with a password and TLS, and on an outside Ray of several nodes."""

import signal
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from feedertwin.api.telemetry import to_batch
from feedertwin.api.v1 import monitor_service_pb2 as monitor
from feedertwin.api.v1.topology_service_pb2 import GetFeederRequest, RunWhatIfRequest
from feedertwin.errors import InputError
from feedertwin_services.runtime.paths import socket_path
from feedertwin_services.runtime.store import Store
from feedertwin_services.runtime.store.connection import StoreError
from outside import Relay, certificates
from ray_cluster import ray_nodes
from rigs import Recorder, Rig, Site, code_of, living, refused, repeating, settings_in, until

PASSWORD = "not-for-the-logs"
SUMMARIES = monitor.WatchSnapshotsRequest(read_mask={"paths": ["summary"]})


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    keys = certificates(folder / "keys", "redis")
    with ExitStack() as stack:
        redis = stack.enter_context(Rig(settings_in(folder), ["store"]))
        redis.store.connection.redis.config_set("requirepass", PASSWORD)
        relay = stack.enter_context(Relay(socket_path(Path(redis.settings.data_dir)), keys))
        ray = stack.enter_context(ray_nodes())
        shared = {"redis_url": f"rediss://127.0.0.1:{relay.port}", "redis_ca_file": str(keys / "ca.pem")}
        shared |= {"redis_password": PASSWORD, "ray_address": ray.address}
        one = stack.enter_context(Rig(settings_in(folder, **shared), ["topology", "monitor"]))
        nodes = [ray.add()]
        until(lambda: one.store.connection.redis.get("ft:lease"), "the first monitor's lead")
        two = stack.enter_context(Rig(settings_in(folder, **shared), ["monitor"]))
        sites = [Site(one.client, seed=seed) for seed in range(4)]
        one.platform.wait_until_estimating()
        yield SimpleNamespace(one=one, two=two, ray=ray, nodes=nodes, relay=relay, sites=sites)
    assert PASSWORD not in (folder / "log").read_text()


def feeders_by_node(cluster):
    return Counter(owner.split("-")[1] for owner in cluster.one.store.roster.owners().values())


def test_redis_needs_its_password_and_a_certificate_that_is_trusted(cluster, tmp_path):
    settings = cluster.one.settings
    with pytest.raises(InputError, match="refuses the password"), Rig(replace(settings, redis_password="x"), ["store"]):
        pass
    stranger = str(certificates(tmp_path) / "ca.pem")
    with pytest.raises(StoreError, match="CERTIFICATE_VERIFY_FAILED"):
        Store(replace(settings, redis_ca_file=stranger)).connection.check_format()


def test_feeders_spread_to_a_new_node_and_come_back_when_it_is_killed(cluster):
    """It comes before any scan. The spread is by measured cost, so a busy feeder would get a node to itself."""
    (old, _), (new, raylet) = cluster.nodes[0], cluster.ray.add()
    until(lambda: feeders_by_node(cluster) == {old: 2, new: 2}, "an even spread")
    assert all(until(site.is_estimated) for site in cluster.sites)
    (actor,) = [cluster.one.pid_of(name) for name in cluster.one.store.roster.alive() if new in name]
    doomed = [psutil.Process(actor)]
    cluster.one.kill(raylet)
    until(lambda: not living(doomed), "the end of the node's actor")
    assert all(until(site.is_estimated) for site in cluster.sites)
    until(lambda: feeders_by_node(cluster) == {old: 4})
    assert cluster.one.client.topology.RunWhatIf(RunWhatIfRequest(feeder_id=cluster.sites[0].id)).before.converged


def test_two_monitors_neither_duplicate_nor_lose_work(cluster):
    site, clients = cluster.sites[0], [cluster.one.client, cluster.two.client]
    first = site.step().summary
    with (
        Recorder(clients[0].monitor.WatchSnapshots(SUMMARIES)) as here,
        Recorder(clients[1].monitor.WatchSnapshots(SUMMARIES)) as there,
    ):
        for number in range(20):
            # A sender that is unsure sends to both.
            scan = site.draw()
            accepted = [client.publish(site.id, scan).accepted_count for client in clients[:: 1 - number % 2 * 2]]
            assert accepted == [len(site.meters), 0]
        for watch in (here, there):
            until(lambda w=watch: any(s.summary.scan_time.ToDatetime(UTC) == scan.time for s in w.items))
    trend = clients[1].monitor.GetTrend(monitor.GetTrendRequest(feeder_id=site.id)).summaries
    made = [summary for summary in trend if summary.sequence > first.sequence]
    assert sum(1 + summary.merged_scan_count for summary in made) == 20
    assert clients[0].snapshot(site.id).summary.sequence == first.sequence + len(made)


def test_while_redis_is_unreachable_health_is_bad_and_afterwards_all_goes_on(cluster):
    rig, site = cluster.one, cluster.sites[1]
    changed, workers = rig.client.change_settings(site.id, {"line.671692": 1}), rig.store.roster.alive()
    with Recorder(rig.client.monitor.WatchSnapshots(SUMMARIES)) as watch:
        cluster.relay.is_cut = True
        try:
            with refused("UNAVAILABLE", "store"):
                rig.client.change_settings(site.id, {"line.671692": 0})
            until(lambda: not rig.is_healthy("topology") and not cluster.two.is_healthy("monitor"), "bad health")
            assert [rig.get("topology", path)[0] for path in ("/readyz", "/healthz")] == [503, 200]
        finally:
            cluster.relay.is_cut = False
        until(lambda: rig.is_healthy("topology") and rig.is_healthy("monitor"), "good health")
        since = datetime.now(UTC)
        until(site.is_estimated)
        until(lambda: any(s.summary.scan_time.ToDatetime(UTC) > since for s in watch.items), "the same stream to go on")
    assert rig.client.topology.GetFeeder(GetFeederRequest(feeder_id=site.id)).settings == changed.settings
    # A heartbeat from before the outage can lapse just after it. A worker that was replaced has another name.
    until(lambda: rig.store.roster.alive() == workers, "the same workers' heartbeats")


def test_sigterm_under_load_loses_no_acknowledged_scan(cluster, caplog):
    rig, site, other = cluster.one, cluster.sites[2], cluster.two.client
    pid, scan = rig.platform.pids["monitor"], site.draw()

    def batches():
        for _ in range(100_000):
            batch = to_batch(site.id, scan)
            batch.ClearField("measure_time")
            yield batch

    with Recorder(rig.client.monitor.StreamMeasurements(batches())) as stream:
        until(lambda: len(stream.items) > 50)
        rig.kill(pid, signal.SIGTERM)
        until(lambda: stream.error, "the stream's end")
    assert code_of(stream.error) == "UNAVAILABLE"
    # gRPC drops the responses that a client has not yet read when a stream ends in an error.
    stored = rig.store.results.inputs(site.id).scan
    assert stored >= stream.items[-1].scan_number
    until(lambda: other.snapshot(site.id).summary.scan_number == stored, "the last scan's estimate")
    assert until(lambda: [record.status for record in caplog.records if record.child == "monitor"]) == [0]
    until(lambda: rig.is_healthy("monitor"))


def test_when_the_leading_scheduler_is_killed_another_takes_over_the_same_actors(cluster):
    rig, site, redis = cluster.one, cluster.sites[3], cluster.one.store.connection.redis
    leader, workers = until(lambda: redis.get("ft:lease")), rig.store.roster.alive()
    with repeating(site.is_estimated) as estimated:
        for each in (cluster.one, cluster.two):
            each.kill(each.platform.pids["scheduler"])
        newcomer = Site(rig.client)
        until(newcomer.is_estimated, "the new feeder's assignment")
    assert redis.get("ft:lease") != leader
    assert rig.store.roster.alive() == workers
    assert sum(estimated) > len(estimated) / 2
