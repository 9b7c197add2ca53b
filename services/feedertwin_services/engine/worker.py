"""The inside of an actor: it takes its feeders' calls in turn, and holds nothing that it could not rebuild."""

import ctypes
import gc
import logging
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

from feedertwin_services.engine.cycle import Cycle
from feedertwin_services.engine.warm_up import warm_up
from feedertwin_services.runtime.failures import CallError
from feedertwin_services.runtime.settings import Settings
from feedertwin_services.runtime.store import Store
from feedertwin_services.runtime.store.connection import StoreError
from feedertwin_services.runtime.store.results import Inputs

_log = logging.getLogger(__name__)
_PATIENCE_S = 0.04
_LANE_THREADS = 4
_SWITCH_S = 2e-4  # how long a slow cycle may keep the interpreter from a quick one
_ORPHANED_S = 60.0
_RETRY_S = 0.2
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _KEPT_BYTES = -1, -3, 16 << 20


class Worker:
    """Quick feeders run one after another. One that outlasts the patience is left running while the next starts, and
    from then on runs in a slow lane, for which nothing waits. Models are compiled in a lane of their own.
    """

    def __init__(self, name: str, settings: Settings) -> None:
        self._name, self._settings, self._store = name, settings, Store(settings)
        self._cycles: dict[str, Cycle] = {}
        self._lock = threading.Lock()
        self._busy: set[str] = set()
        self._again: set[str] = set()
        self._interrupted = threading.Event()
        self._quick, self._slow = ThreadPoolExecutor(_LANE_THREADS), ThreadPoolExecutor(_LANE_THREADS)
        self._building = ThreadPoolExecutor(2)

    def start(self) -> None:
        _keep_freed_memory()
        warm_up()
        gc.freeze()  # the libraries' objects, which each full collection would walk in mid-cycle
        sys.setswitchinterval(_SWITCH_S)
        for loop in (self._beat, self._dispatch):
            threading.Thread(target=_vital, args=(loop,), daemon=True).start()
        _log.info("the worker is ready", extra={"pid": os.getpid()})

    def _beat(self) -> None:
        """It returns, and so ends the process, when the worker is dismissed or the platform has long gone."""
        led = time.monotonic()
        while time.monotonic() - led < _ORPHANED_S:
            try:
                standing = self._store.roster.beat(self._name)
            except StoreError:
                led = time.monotonic()
                time.sleep(_RETRY_S)
                continue
            if standing == "dismissed":
                return
            if standing == "led":
                led = time.monotonic()
            time.sleep(1.0)

    def _dispatch(self) -> None:
        roster = self._store.roster
        while True:
            try:
                if self._interrupted.is_set():
                    # Calls and snapshots may have been lost with the connection. A needless call costs next to nothing.
                    self._interrupted.clear()
                    roster.wake({*self._cycles, *(f for f, owner in roster.owners().items() if owner == self._name)})
                for feeder_id in roster.next_due(self._name, 1.0):
                    self._launch(feeder_id)
            except StoreError:
                self._interrupted.set()
                time.sleep(_RETRY_S)

    def _launch(self, feeder_id: str) -> None:
        with self._lock:
            if feeder_id in self._busy:
                self._again.add(feeder_id)
                return
            self._busy.add(feeder_id)
        cycle = self._cycles.get(feeder_id)
        if cycle is None:
            self._building.submit(self._turn, feeder_id)
        elif cycle.cpu_s > _PATIENCE_S:
            self._slow.submit(self._turn, feeder_id)
        else:
            wait([self._quick.submit(self._turn, feeder_id)], _PATIENCE_S)

    def _turn(self, feeder_id: str) -> None:
        with self._lock:
            self._again.discard(feeder_id)
        done = True
        try:
            done = self._run(feeder_id)
        except StoreError:
            self._interrupted.set()
        except CallError:
            self._forget(feeder_id)  # it was deleted meanwhile
        except Exception:
            _log.exception("a cycle failed", extra={"feeder": feeder_id})
        with self._lock:
            self._busy.remove(feeder_id)
            again = feeder_id in self._again or not done
            self._again.discard(feeder_id)
        if again:
            try:
                self._store.roster.wake([feeder_id])
            except StoreError:
                self._interrupted.set()

    def _run(self, feeder_id: str) -> bool:
        """False if the feeder needs another turn."""
        inputs = self._store.results.inputs(feeder_id)
        if inputs is None or inputs.owner != self._name:
            self._forget(feeder_id)
            return True
        cycle = self._cycles.get(feeder_id)
        if cycle is not None and cycle.revision == inputs.revision:
            return not inputs.has_news or self._estimate(cycle, inputs)
        if cycle is None:
            self._cycles[feeder_id] = Cycle(feeder_id, self._store, self._settings)
        else:
            cycle.follow()
        return False

    def _estimate(self, cycle: Cycle, inputs: Inputs) -> bool:
        outcome = cycle.run(inputs)
        is_new_scan = inputs.scan != inputs.previous.scan_number
        return self._store.results.write(self._name, cycle.created, outcome, in_trend=is_new_scan)

    def _forget(self, feeder_id: str) -> None:
        self._cycles.pop(feeder_id, None)


def _keep_freed_memory() -> None:
    """Each cycle frees a few MB that the next needs again. glibc would hand them back, at a tenth of a cycle's cost."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        for option in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
            mallopt(option, _KEPT_BYTES)


def _vital(loop: Callable[[], None]) -> None:
    """A worker with a dead thread would look alive and do nothing. The scheduler replaces one that has ended."""
    try:
        loop()
    finally:
        os._exit(1)
