"""Runs the studies that services ask for as Ray tasks, a few at a time."""

import logging
import random
import time
from collections.abc import Callable, Collection
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from feedertwin_services.engine.remote import run_study
from feedertwin_services.runtime.store.studies import Studies, Study

_log = logging.getLogger(__name__)
_POLL_S = 0.02


class Tasks:
    def __init__(self, queue: Studies, settings_json: str, limit: int, relay: Callable[[list[str]], None]) -> None:
        self._queue, self._settings_json, self._limit, self._relay = queue, settings_json, limit, relay
        self._function: Any = ray.remote(run_study)
        self._running: dict[Any, Study] = {}

    def work(self, nodes: Collection[str], duration_s: float) -> None:
        """Start and finish studies for a while. One whose caller has given up is killed."""
        end = time.monotonic() + duration_s
        while (left_s := end - time.monotonic()) > _POLL_S:
            if len(self._running) >= self._limit or not nodes:
                time.sleep(_POLL_S)
            elif study := self._queue.take(_POLL_S if self._running else left_s):
                strategy = NodeAffinitySchedulingStrategy(random.choice(list(nodes)), soft=True)
                task = self._function.options(num_cpus=0, max_retries=1, scheduling_strategy=strategy)
                self._running[task.remote(study.kind, study.request, self._settings_json)] = study
            for done in ray.wait(list(self._running), timeout=0)[0] if self._running else ():
                self._finish(done)
        for task, study in list(self._running.items()):
            if not self._queue.is_wanted(study):
                ray.cancel(task, force=True)
                del self._running[task]

    def _finish(self, task: Any) -> None:
        study = self._running.pop(task)
        try:
            code, body, lines = ray.get(task)
            self._relay(lines)
        except ray.exceptions.RayError:
            _log.exception("a study's process failed", extra={"study": study.kind})
            code, body = "UNAVAILABLE", b"the process that ran the study failed; try again"
        self._queue.reply(study, code, body)
