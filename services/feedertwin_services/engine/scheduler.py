"""The scheduler. Each monitor brings one, and the one that holds the lease runs the actors and spreads the feeders."""

import contextlib
import logging
import os
import secrets
import threading
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from feedertwin_services.engine import cluster
from feedertwin_services.engine.spreading import spread
from feedertwin_services.runtime.logs import relay
from feedertwin_services.runtime.settings import Settings
from feedertwin_services.runtime.store import Store
from feedertwin_services.runtime.store.connection import StoreError
from feedertwin_services.runtime.store.roster import LIFE_S

if TYPE_CHECKING:
    from feedertwin_services.engine.pool import Pool

_log = logging.getLogger(__name__)
_TICK_S = 0.25
_REVIEW_S = 30.0
_STUCK_S = 120.0
_CPUS_PER_NODE = 1e-6  # what a feeder is taken to cost until it is seen to cost more: 10 ms for 1,000 nodes in 10 s
_TOLERATED_CPUS = 0.25  # a gap between two workers' loads that is not worth any rebuilding


class _Lease:
    """It is renewed from a thread, because starting Ray takes longer than it lasts."""

    def __init__(self, store: Store, stopping: threading.Event) -> None:
        self.name, self.held, self.lost = secrets.token_hex(8), threading.Event(), False
        self.used = time.monotonic()
        self._store, self._stopping = store, stopping
        self._thread = threading.Thread(target=self._renew, daemon=True)
        self._thread.start()

    def _renew(self) -> None:
        has_rival = False
        while not self._stopping.is_set() and not self.lost:
            if not self.held.is_set():
                self.used = time.monotonic()
            elif time.monotonic() - self.used > _STUCK_S:
                _log.error("the scheduler is stuck on Ray, and gives way")
                os._exit(1)
            pause_s = _TICK_S
            try:
                if self._store.roster.lead(self.name):
                    self.held.set()
                    pause_s = 1.0
                else:
                    self.lost, has_rival = self.held.is_set(), True
            except StoreError:
                # The lease lapses in an outage. Its holder gets the first chance to take it again.
                pause_s = 2.0 * LIFE_S if has_rival and not self.held.is_set() else _TICK_S
            self._stopping.wait(pause_s)

    def release(self) -> None:
        self.lost = True
        self._thread.join()
        with contextlib.suppress(StoreError):
            self._store.roster.resign(self.name)


class _Spreader:
    def __init__(self, store: Store, scheduler: str) -> None:
        self._roster, self._scheduler = store.roster, scheduler
        self._workers: list[str] = []
        self._moved: set[str] = set()
        self._cpus: dict[str, float] = {}
        self._reviewed, self._patient_until = time.monotonic(), 0.0

    def excuse(self) -> None:
        """After an outage of the store the workers are heard again one by one. The first must not get every feeder."""
        self._patient_until = time.monotonic() + 2 * LIFE_S

    def step(self, workers: list[str]) -> None:
        if time.monotonic() < self._patient_until and not set(self._workers) <= set(workers):
            return
        self._patient_until = 0.0
        roster, elapsed_s = self._roster, time.monotonic() - self._reviewed
        if elapsed_s > _REVIEW_S:
            self._cpus = {feeder: seconds / elapsed_s for feeder, seconds in roster.take_costs().items()}
            self._reviewed = time.monotonic()
        elif workers == self._workers and not (workers and roster.has_unowned()):
            return
        costs = {name: max(nodes * _CPUS_PER_NODE, self._cpus.get(name, 0.0)) for name, nodes in roster.sizes().items()}
        joined = set(workers) - set(self._workers)
        # A lost worker's feeders wait in the others' queues, from where its successor can take them at no cost.
        if moves := spread(costs, workers, roster.owners(), 0.0 if joined else _TOLERATED_CPUS, self._moved):
            roster.assign(self._scheduler, moves)
            self._moved = set(moves)
            _log.debug("feeders were assigned", extra={"feeders": len(moves), "workers": len(workers)})
        self._workers = workers


def run(settings: Settings, scratch: Path, stopping: threading.Event) -> None:
    store = Store(settings)
    lease = _Lease(store, stopping)
    try:
        while not lease.held.wait(0.05):
            if stopping.is_set():
                return
        _log.info("this scheduler leads")
        with cluster.connected(settings, scratch, lease.release):
            _lead(settings, store, lease, stopping)
    finally:
        lease.release()


def _lead(settings: Settings, store: Store, lease: _Lease, stopping: threading.Event) -> None:
    from feedertwin_services.engine.pool import Pool
    from feedertwin_services.engine.tasks import Tasks

    theirs = replace(settings, tokens="", token="").to_json()
    pool, tasks = Pool(theirs, settings.workers, relay), Tasks(store.studies, theirs, settings.max_studies, relay)
    spreader = _Spreader(store, lease.name)
    while not stopping.is_set() and not lease.lost:
        lease.used = time.monotonic()
        try:
            spreader.step(_working(store, pool))
            tasks.work(pool.nodes, _TICK_S)
        except StoreError:
            pool.excuse()
            spreader.excuse()
            stopping.wait(_TICK_S)
    if not settings.ray_address:
        with contextlib.suppress(StoreError):
            for name in pool.names:
                store.roster.dismiss(name)


def _working(store: Store, pool: "Pool") -> list[str]:
    beating = store.roster.alive()
    for name in {*pool.tend(beating), *beating} - {*pool.names}:
        store.roster.dismiss(name)
    return [name for name in beating if name in pool.names]
