"""What a sparse factorisation will cost, found without starting it.

qdldl orders only inside a factorisation that cannot be stopped, and SciPy offers no minimum-degree ordering by itself.
"""

import math

import numpy as np
import scipy.sparse

from trisplit._checks import Array, Entries
from trisplit._compiled import compiled

_CROWDED = 10  # Times √n: a row with more entries is ordered last, as AMD does.


def _graph(upper: Entries) -> Entries:
    pattern = scipy.sparse.csc_array((np.ones(upper.nnz, bool), upper.indices, upper.indptr), upper.shape)
    return (pattern + pattern.T).tocsr()


def envelope_flops(upper: Entries) -> float:
    """The work under a bandwidth-reducing order, which minimum degree seldom exceeds."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = _graph(upper)
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    places = np.empty(len(order), np.intp)
    places[order] = np.arange(len(order))
    # A column of the factor holds an entry for each row whose envelope reaches it.
    heights = np.cumsum(
        np.bincount(np.minimum.reduceat(places[graph.indices], graph.indptr[:-1]), minlength=len(order)) - 1.0
    )
    return float(heights @ heights)


def column_counts(upper: Entries, most_flops: float) -> Array:
    """The entries in each column of the factor under a minimum-degree order; infinite if it takes too much work."""
    graph = _graph(upper)
    thin = np.diff(graph.indptr) <= _CROWDED * math.sqrt(graph.shape[0])
    crowded = len(thin) - int(thin.sum())
    graph = graph[thin][:, thin] if crowded else graph
    counts = _eliminate(graph.indptr.astype(np.int64), graph.indices.astype(np.int64), most_flops)
    return np.concatenate([counts + crowded, np.arange(crowded)])


@compiled
def _eliminate(starts: Array, lists: Array, most_flops: float) -> Array:
    """Approximate minimum degree (Amestoy, Davis and Duff, 1996), counting only.

    An eliminated node becomes a clique. Each node's list holds its neighbours and its cliques, and never grows.
    """
    size = len(starts) - 1
    ends, degree = starts[1:].copy(), starts[1:] - starts[:-1]
    state = np.zeros(size, np.int8)  # 0 for a node, 1 for a clique, 2 for a clique that another has absorbed.
    first, length = np.zeros(size, np.int64), np.zeros(size, np.int64)  # Of each clique's members in the pool.
    marked, outside = np.full(size, -1), np.zeros(size, np.int64)
    pool, used = np.empty(4 * size + 4, np.int32), 0
    # Rings of the nodes of each degree, whose heads stand after the nodes.
    following, preceding = np.arange(2 * size + 2), np.arange(2 * size + 2)
    counts, flops, least = np.zeros(size), 0.0, 0
    for turn in range(-size, size):
        if turn < 0:  # The first turns only file each node under its degree.
            pivot, begin, used = -1, 0, 1
            pool[0] = turn + size
        else:
            while following[size + least] == size + least:
                least += 1
            pivot = following[size + least]
            following[preceding[pivot]], preceding[following[pivot]] = following[pivot], preceding[pivot]
            if used + size > len(pool):
                pool = np.concatenate((pool, np.empty(len(pool), np.int32)))
            begin, state[pivot] = used, 1
            for other in lists[starts[pivot] : ends[pivot]]:
                if state[other] == 0:
                    if marked[other] != turn:
                        marked[other], pool[used], used = turn, other, used + 1
                elif state[other] == 1 and other != pivot:
                    state[other] = 2
                    for member in pool[first[other] : first[other] + length[other]]:
                        if state[member] == 0 and marked[member] != turn:
                            marked[member], pool[used], used = turn, member, used + 1
            first[pivot], length[pivot], counts[turn] = begin, used - begin, used - begin
            flops += counts[turn] ** 2
            if flops + counts[turn] ** 3 / 3 > most_flops:
                return counts + np.inf
            if 2 * counts[turn] > size - turn:  # The rest is all but dense.
                counts[turn:] = np.arange(size - turn)
                return counts
            for node in pool[begin:used]:
                for other in lists[starts[node] : ends[node]]:
                    if state[other] == 1:
                        outside[other] = (outside[other] if marked[other] == turn else length[other]) - 1
                        marked[other] = turn
        for node in pool[begin:used]:
            if pivot >= 0:
                kept, total = starts[node], length[pivot] - 1
                for other in lists[starts[node] : ends[node]]:
                    if other != pivot and (marked[other] != turn if state[other] == 0 else state[other] == 1):
                        lists[kept], kept = other, kept + 1
                        total += outside[other] if state[other] else 1
                lists[kept], ends[node], degree[node] = pivot, kept + 1, min(total, size - turn - 2)
                following[preceding[node]], preceding[following[node]] = following[node], preceding[node]
            head = size + degree[node]
            following[node], preceding[node] = following[head], head
            preceding[following[head]], following[head] = node, node
            least = min(least, degree[node])
    return counts
