"""An elimination order that makes no fill on a tree and little on a mesh."""

import heapq

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, depth_first_order

from feedertwin.numerics.arrays import Bools, Ints, ints


def depth_first(n: int, tails: Ints, heads: Ints, roots: Ints) -> tuple[Ints, Ints]:
    """Walk the whole graph from its roots. Returns the vertices in preorder and each one's parent (-1 at a root)."""
    graph = coo_array((np.ones(len(tails)), (tails, heads)), shape=(n, n))
    _, component = connected_components(graph, directed=False)
    candidates = np.concatenate([roots, np.arange(n)])
    starts = candidates[np.unique(component[candidates], return_index=True)[1]]
    tails, heads = np.concatenate([tails, np.full(len(starts), n)]), np.concatenate([heads, starts])
    joined = coo_array((np.ones(len(tails)), (tails, heads)), shape=(n + 1, n + 1)).tocsr()
    order, parent = depth_first_order(joined, n, directed=False)
    return ints(order[1:]), np.where(parent[:n] == n, -1, parent[:n]).astype(np.int64)


def elimination_order(n: int, tails: Ints, heads: Ints, in_tree: Bools, roots: Ints) -> Ints:
    """Order vertices by least degree, deepest first among equals, with the roots last.

    Depth is taken along the edges marked `in_tree`, so a subtree's vertices lie together in memory.
    """
    neighbours: list[set[int]] = [set() for _ in range(n)]
    for tail, head in zip(tails.tolist(), heads.tolist(), strict=True):
        if tail != head:
            neighbours[tail].add(head)
            neighbours[head].add(tail)
    last = dict.fromkeys(roots.tolist())
    deepest_first = [
        v for v in depth_first(n, tails[in_tree], heads[in_tree], roots)[0][::-1].tolist() if v not in last
    ]

    order, core = [], {}
    for rank, vertex in enumerate(deepest_first):
        if len(neighbours[vertex]) <= 1:
            _eliminate(neighbours, vertex)
            order.append(vertex)
        else:
            core[vertex] = rank

    heap = [(len(neighbours[vertex]), rank, vertex) for vertex, rank in core.items()]
    heapq.heapify(heap)
    while heap:
        degree, _, vertex = heapq.heappop(heap)
        if vertex in core and degree == len(neighbours[vertex]):
            del core[vertex]
            order.append(vertex)
            for other in _eliminate(neighbours, vertex) & core.keys():
                heapq.heappush(heap, (len(neighbours[other]), core[other], other))
    return ints(order + list(last))


def _eliminate(neighbours: list[set[int]], vertex: int) -> set[int]:
    clique = neighbours[vertex]
    for other in clique:
        neighbours[other] |= clique
        neighbours[other] -= {vertex, other}
    return clique
