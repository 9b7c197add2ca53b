"""The map of a synthetic feeder: a tree of poles along a town's streets, and the phases that reach each one."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from feedertwin.network.elements import Nodes
from feedertwin.numerics.arrays import Complexes, Floats, Ints, Values, ints

ABC = (1, 2, 3)

_MAIN_ROAD, _AVENUE, _AVENUE_SHARE = 0.3, 0.45, 0.12  # what building along them costs, where a street costs about 1
_LONGEST_LATERAL = 45  # poles
_TWO_PHASE_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Streets:
    """By pole. Pole 0 is the feeder's head, and every pole comes after its parent."""

    parent: Ints
    place: Complexes  # x + jy, in blocks
    trunk: Ints  # the poles from the head to the far end

    @classmethod
    def draw(cls, n_poles: int, rng: np.random.Generator) -> "Streets":
        """The poles that are cheapest to reach over a grid, on which a few roads are cheap and so become the mains."""
        height = 2 * round(math.sqrt(n_poles) * rng.uniform(0.4, 0.7)) + 1
        width = 2 * n_poles // height + 6
        cell = np.arange(height * width).reshape(height, width)
        along, across = (np.where(rng.random(n) < _AVENUE_SHARE, _AVENUE, 1.0) for n in (height, width))
        along[height // 2] = _MAIN_ROAD
        cost = np.concatenate([np.repeat(along, width - 1), np.tile(across, height - 1)])
        tails = np.concatenate([cell[:, :-1].ravel(), cell[:-1].ravel()])
        heads = np.concatenate([cell[:, 1:].ravel(), cell[1:].ravel()])
        graph = coo_array((cost * rng.uniform(0.7, 1.3, len(cost)), (tails, heads)), shape=(cell.size, cell.size))
        reach, before = dijkstra(graph.tocsr(), directed=False, indices=cell[height // 2, 0], return_predecessors=True)
        kept = np.argsort(reach)[:n_poles]
        number = np.zeros(cell.size, np.int64)
        number[kept] = np.arange(n_poles)
        parent = np.concatenate([[-1], number[before[kept[1:]]]])

        x, y = kept % width, kept // width - height // 2
        turns = rng.uniform(0, 2 * np.pi, 3)
        bend = 0.06 * height * (np.sin(5 * y / height + turns[0]) + 1j * np.sin(7 * x / width + turns[1]))
        jitter = rng.uniform(-0.15, 0.15, n_poles) + 1j * rng.uniform(-0.15, 0.15, n_poles)
        place = (x + 1j * y + bend + jitter) * np.exp(1j * turns[2])

        trunk = [int(np.argmax(x))]
        while trunk[-1]:
            trunk.append(int(parent[trunk[-1]]))
        return cls(parent, place - place[0], ints(trunk[::-1]))

    def __len__(self) -> int:
        return len(self.parent)

    @property
    def span(self) -> Floats:
        """From each pole to its parent."""
        return np.asarray(np.abs(self.place - self.place[np.maximum(self.parent, 0)]))

    def behind(self, values: Values) -> Values:
        """Add up, for each pole, its own values and those of all that it supplies."""
        total = values.copy()
        for pole, parent in zip(range(len(self) - 1, 0, -1), self.parent[:0:-1].tolist(), strict=True):
            total[parent] += total[pole]
        return total

    def along(self, values: Values) -> Values:
        """Add up the values on the way from the head to each pole."""
        total = values.copy()
        for pole, parent in enumerate(self.parent[1:].tolist(), 1):
            total[pole] += total[parent]
        return total

    def phases(self, rng: np.random.Generator) -> list[Nodes]:
        """Mains have three phases. Each lateral takes one or two, by preference the least used."""
        size = self.behind(np.ones(len(self), np.int64))
        is_main = size > min(_LONGEST_LATERAL, max(len(self) // 12, 3))
        is_main[self.trunk] = True
        found: list[Nodes] = [ABC]
        used = dict.fromkeys(ABC, 0.0)
        for pole, parent in enumerate(self.parent[1:].tolist(), 1):
            nodes = found[parent]
            if not is_main[pole] and len(nodes) > 1:
                two = size[pole] > 1 and rng.random() < (_TWO_PHASE_SHARE if nodes == ABC else 0.7)
                least_used = sorted(nodes, key=lambda node: used[node] * rng.uniform(0.85, 1.15) + rng.random())
                chosen = tuple(sorted(least_used[: 1 + two]))
                for node in nodes:
                    used[node] += size[pole] * ((node in chosen) / len(chosen) - (nodes != ABC) / len(nodes))
                nodes = chosen
            found.append(nodes)
        return found
