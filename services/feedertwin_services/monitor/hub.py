"""Hears of every new snapshot, and tells the calls that wait for one."""

import logging
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

from feedertwin.api.v1.results_pb2 import Summary
from feedertwin_services.runtime.store import Store
from feedertwin_services.runtime.store.connection import StoreError

_log = logging.getLogger(__name__)


class Inbox:
    """One call's news. It has room for one summary of each feeder, so a slow reader costs nobody anything."""

    def __init__(self, feeder_ids: Collection[str], skipped: Callable[[], None]) -> None:
        self._ids, self._skipped = frozenset(feeder_ids), skipped
        self._news: dict[str, Summary] = {}
        self._changed = threading.Condition()

    def put(self, summary: Summary) -> None:
        if self._ids and summary.feeder_id not in self._ids:
            return
        with self._changed:
            waiting = self._news.get(summary.feeder_id)
            if waiting is None or order(summary) > order(waiting):
                self._news[summary.feeder_id] = summary
                self._changed.notify()
                if waiting is not None:
                    self._skipped()

    def take(self, wait_s: float) -> Summary | None:
        """That of the feeder which has waited longest. Other calls share it, so it must not be changed."""
        with self._changed:
            self._changed.wait_for(lambda: self._news, wait_s)
            return self._news.pop(next(iter(self._news))) if self._news else None


def order(summary: Summary) -> tuple[int, int]:
    """The revision tells a feeder from an earlier one of the same id."""
    return summary.revision, summary.sequence


class Hub:
    def __init__(self, store: Store, observe: Callable[[Summary], None], stopping: threading.Event) -> None:
        self._store, self._observe, self._stopping = store, observe, stopping
        self._inboxes: frozenset[Inbox] = frozenset()
        self._lock = threading.Lock()
        threading.Thread(target=self._listen, daemon=True).start()

    @contextmanager
    def inbox(self, feeder_ids: Collection[str], skipped: Callable[[], None] = lambda: None) -> Iterator[Inbox]:
        """No ids means every feeder."""
        inbox = Inbox(feeder_ids, skipped)
        with self._lock:
            self._inboxes |= {inbox}
        try:
            yield inbox
        finally:
            with self._lock:
                self._inboxes -= {inbox}

    def _listen(self) -> None:
        while not self._stopping.is_set():
            try:
                for news in self._store.results.announcements():
                    # What was announced while there was no subscription is read from the store.
                    for summary in [news] if news else self._store.results.fleet()[0]:
                        for inbox in self._inboxes:
                            inbox.put(summary)
                    if news:
                        self._observe(news)
            except StoreError:
                _log.debug("the subscription to snapshots broke")
            except Exception:
                _log.exception("a snapshot could not be announced")
            self._stopping.wait(0.2)
