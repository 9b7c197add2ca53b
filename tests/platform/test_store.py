"""The store's promises, on a real Valkey with no worker to get in the way."""

import socket
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from feedertwin.api.v1.monitor_service_pb2 import Event
from feedertwin.api.v1.results_pb2 import Snapshot, Summary
from feedertwin.errors import InputError
from feedertwin_services.runtime.failures import CallError
from feedertwin_services.runtime.store import Store
from feedertwin_services.runtime.store.configs import Change
from feedertwin_services.runtime.store.connection import StoreError
from feedertwin_services.runtime.store.results import Outcome
from feedertwin_services.runtime.store.studies import MAX_WAITING
from feedertwin_services.supervisor.platform import Platform
from rigs import Rig, settings_in


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    # This folder's path is too long for a socket.
    with Rig(settings_in(tmp_path_factory.mktemp("long" * 25), kept_events=3, max_feeders=2), ["store"]) as rig:
        yield rig


@pytest.fixture
def store(bare):
    bare.store.connection.redis.flushall()
    create(bare.store, "f", 7)
    return bare.store


def create(store, name, revision):
    store.configs.create(name, revision, Change({"feeder": b"\n\x01f"}, node_count=1), Summary(feeder_id=name))
    assert store.roster.lead("leader")
    store.roster.assign("leader", {name: "old"})


def write(store, worker, sequence, created=7, events=0):
    parts = {"findings": Snapshot(findings=[{"subject": worker}]).SerializeToString()}
    outcome = Outcome(Summary(feeder_id="f", sequence=sequence), "", parts, [Event(feeder_id="f")] * events, 0.0)
    return store.results.write(worker, created, outcome, in_trend=True)


def test_a_renewal_that_gets_no_answer_is_given_up_before_any_other_call(tmp_path):
    with ThreadPoolExecutor(3) as calls, socket.create_server(("127.0.0.1", 0)) as silent:
        roster = Store(settings_in(tmp_path, redis_url=f"redis://127.0.0.1:{silent.getsockname()[1]}")).roster
        other = calls.submit(roster.alive)
        renewals = calls.submit(roster.beat, "worker"), calls.submit(roster.lead, "scheduler")
        wait(renewals)
        assert not other.done()
        assert all(isinstance(renewal.exception(), StoreError) for renewal in renewals)


def test_a_worker_that_lost_its_feeder_or_is_behind_cannot_write(store):
    assert write(store, "old", 1)
    store.roster.assign("leader", {"f": "new"})
    assert not write(store, "old", 2, events=1)
    assert write(store, "new", 2)
    store.roster.assign("leader", {"f": "old"})
    assert not write(store, "old", 2, events=1), "the feeder came back, but this was computed before the last snapshot"
    assert store.results.snapshot("f", ["findings"])[0].findings[0].subject == "new"
    assert store.events.last() == 0


def test_a_write_for_a_deleted_feeder_does_not_reach_its_namesake(store):
    store.configs.delete("f", lambda *_: [])
    assert not write(store, "old", 1)
    assert not store.connection.redis.keys("*:f")
    create(store, "f", 8)
    assert not write(store, "old", 1, created=7)
    assert write(store, "old", 1, created=8)


def test_only_the_scheduler_with_the_lease_assigns(store):
    assert not store.roster.lead("rival")
    store.roster.assign("rival", {"f": "new"})
    assert store.roster.owners() == {"f": "old"}


def test_a_gap_in_the_events_is_told_and_not_skipped(store):
    write(store, "old", 1, events=6)
    assert [event.sequence for event in store.events.after(3, 0.01)] == [4, 5, 6]
    assert [event.sequence for event in store.events.after(0, 0.01)] == [4, 5, 6]
    with pytest.raises(CallError, match="events 3 to 3 are no longer kept"):
        store.events.after(2, 0.01)


def test_no_queue_or_table_grows_without_bound(store):
    for _ in range(100):
        store.readings.request_estimate("f")
    assert [store.roster.next_due("old", 0.01) for _ in range(2)] == [["f"], []]
    for _ in range(MAX_WAITING):
        store.studies.submit("what_if", b"", 10)
    with pytest.raises(CallError, match="studies are waiting"):
        store.studies.submit("what_if", b"", 10)
    create(store, "g", 9)
    with pytest.raises(CallError, match="over the limit of 2"):
        create(store, "h", 10)


def test_a_store_from_a_newer_release_is_refused(bare, store):
    store.connection.redis.set("ft:format", 2)
    with pytest.raises(InputError, match="the store has format 2"), Platform(bare.settings, ["store"]):
        pass
