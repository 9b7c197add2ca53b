"""Keeps actors running on every Ray node. They are detached, so they outlive a change of scheduler."""

import logging
import secrets
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from feedertwin_services.engine.remote import FeederActor

_log = logging.getLogger(__name__)
_START_S = 600.0  # enough to compile the kernels on a busy machine
_SILENCE_S = 30.0
_RETRY_S = 5.0  # after an actor that died before it ever worked


@dataclass
class _Actor:
    handle: Any
    node: str
    deadline: float = field(default_factory=lambda: time.monotonic() + _START_S)
    worked: bool = False
    ping: Any = None


class Pool:
    def __init__(self, settings_json: str, per_node: int, relay: Callable[[list[str]], None]) -> None:
        self._settings_json, self._per_node, self._relay = settings_json, per_node, relay
        self._class: Any = ray.remote(FeederActor)
        self._not_before = 0.0
        self._actors: dict[str, _Actor] = {}
        self.nodes: dict[str, int] = {}
        for name in ray.util.list_named_actors():
            if name.startswith("worker-"):
                try:
                    self._actors[name] = _Actor(ray.get_actor(name), name.split("-")[1])
                except ValueError:
                    continue  # it has just ended

    @property
    def names(self) -> Collection[str]:
        return self._actors.keys()

    def tend(self, beating: Collection[str]) -> list[str]:
        """Replace the actors that have died or hang, and return their names. The store hears from `beating`."""
        now, lost = time.monotonic(), []
        self.nodes = {
            node["NodeID"]: self._per_node or int(cpus)
            for node in ray.nodes()  # type: ignore[no-untyped-call]
            if node["Alive"] and (cpus := node["Resources"].get("CPU", 0)) >= 1
        }
        places = {node[:8] for node in self.nodes}
        for name, actor in list(self._actors.items()):
            if name in beating:
                actor.deadline, actor.worked = now + _SILENCE_S, True
            cause = "its node is gone" if actor.node not in places else "it is silent" if now > actor.deadline else None
            if cause := cause or self._ping(actor):
                _log.warning("a worker is lost", extra={"worker": name, "cause": cause})
                ray.kill(self._actors.pop(name).handle)
                self._not_before = now + _RETRY_S * (not actor.worked)
                lost.append(name)
        if now >= self._not_before:
            for node, wanted in self.nodes.items():
                for _ in range(wanted - sum(actor.node == node[:8] for actor in self._actors.values())):
                    self._start(node)
        return lost

    def excuse(self) -> None:
        """No actor can be heard while the store is away."""
        for actor in self._actors.values():
            actor.deadline = max(actor.deadline, time.monotonic() + _SILENCE_S)

    def _ping(self, actor: _Actor) -> str | None:
        if actor.ping is not None:
            if not ray.wait([actor.ping], timeout=0)[0]:
                return None
            try:
                self._relay(ray.get(actor.ping))
            except ray.exceptions.RayError as error:
                return str(error).strip().splitlines()[-1][:500]
        actor.ping = actor.handle.ping.remote()
        return None

    def _start(self, node: str) -> None:
        name = f"worker-{node[:8]}-{secrets.token_hex(4)}"
        options = self._class.options(
            name=name,
            lifetime="detached",
            num_cpus=0 if self._per_node else 1,
            scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False),
        )
        self._actors[name] = _Actor(options.remote(name, self._settings_json), node[:8])
        _log.info("starting a worker", extra={"worker": name})
