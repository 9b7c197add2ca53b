"""Where each bus goes on the map."""

import math
from collections import deque
from collections.abc import Sequence
from statistics import median

Place = complex | None
_ASPECT = 1.3
_LEAST_SHARE = 0.1  # of the buses: fewer coordinates than this make no map
_GOLDEN_TURN = complex(math.cos(2.4), math.sin(2.4))
_STUB = 0.35  # of a usual span: how far a bus without coordinates lies from its neighbour


def lay_out(
    given: Sequence[Place], edges: Sequence[tuple[int, int]], roots: Sequence[int]
) -> tuple[list[complex], bool]:
    """Each bus's x + jy, and whether they come from the given coordinates rather than from an automatic layout."""
    neighbours: list[list[int]] = [[] for _ in given]
    for one, other in edges:
        neighbours[one].append(other)
        neighbours[other].append(one)
    places = _cleaned(given)
    if len({place for place in places if place is not None}) < max(2, _LEAST_SHARE * len(places)):
        return _schematic(neighbours, roots), False
    return _completed(places, neighbours, edges), True


def _cleaned(given: Sequence[Place]) -> list[Place]:
    """Exports write 0, 0 for "unknown". Degrees of longitude are shorter than those of latitude."""
    known = [place for place in given if place]
    if not known:
        return list(given)
    xs, ys = [place.real for place in known], [place.imag for place in known]
    span = max(max(xs) - min(xs), max(ys) - min(ys))
    is_remote = min(map(abs, known)) > 2 * span
    in_degrees = is_remote and span < 3 and max(map(abs, xs)) <= 180 and max(map(abs, ys)) <= 85
    squeeze = math.cos(math.radians(ys[0])) if in_degrees else 1.0
    return [None if p is None or (is_remote and not p) else complex(p.real * squeeze, p.imag) for p in given]


def _completed(places: list[Place], neighbours: list[list[int]], edges: Sequence[tuple[int, int]]) -> list[complex]:
    """Buses without coordinates fan out from the nearest bus that has some."""
    found = {bus: place for bus, place in enumerate(places) if place is not None}
    spans = [span for one, other in edges if {one, other} <= found.keys() and (span := abs(found[one] - found[other]))]
    corner = complex(min(p.real for p in found.values()), min(p.imag for p in found.values()))
    extent = max(abs(place - corner) for place in found.values())
    step = complex(min(_STUB * median(spans or [extent]), extent / 30))
    queue, heading = deque(found), dict[int, complex]()
    while queue:
        bus = queue.popleft()
        for turn, other in enumerate(other for other in neighbours[bus] if other not in found):
            step *= _GOLDEN_TURN
            heading[other] = heading[bus] if bus in heading and not turn else step
            found[other] = found[bus] + heading[other]
            queue.append(other)
    return [found.get(bus, corner) for bus in range(len(places))]


def _schematic(neighbours: list[list[int]], roots: Sequence[int]) -> list[complex]:
    """Depth runs to the right. The largest subtree goes straight on, and the others lie to either side in turn."""
    depth: dict[int, int] = {}
    children: list[list[int]] = [[] for _ in neighbours]
    tops, order = [], list[int]()
    for root in (*roots, *range(len(neighbours))):
        if root not in depth:
            depth[root], reached = 0, [root]
            for bus in reached:
                children[bus] = [other for other in dict.fromkeys(neighbours[bus]) if other not in depth]
                depth.update(dict.fromkeys(children[bus], depth[bus] + 1))
                reached += children[bus]
            tops.append(root)
            order += reached
    # The rows that each subtree takes above and below its own, and each bus's row from its parent's.
    size, above, below, offset = ([start] * len(neighbours) for start in (1, 0, 0, 0))
    for bus in reversed(order):
        for turn, child in enumerate(sorted(children[bus], key=lambda child: -size[child])):
            if turn:
                upwards = above[bus] <= below[bus]
                offset[child] = above[bus] + 1 + below[child] if upwards else -(below[bus] + 1 + above[child])
            above[bus] = max(above[bus], offset[child] + above[child])
            below[bus] = max(below[bus], below[child] - offset[child])
            size[bus] += size[child]
    row, rows = [0] * len(neighbours), 0
    for top in tops:
        row[top], rows = -rows - above[top], rows + above[top] + below[top] + 1
    for bus in order:
        for child in children[bus]:
            row[child] = row[bus] + offset[child]
    width = _ASPECT * rows / max(*depth.values(), 1)
    return [complex(depth[bus] * width, row[bus]) for bus in range(len(neighbours))]
