"""Directed cycles in a periodic network."""

import numpy as np

from openmm_kb.core.units import Ints
from openmm_kb.kernels.compile import kernel


@kernel
def count_cycles(starts: Ints, targets: Ints, shifts: Ints, cluster_sizes: Ints, counts: Ints) -> None:
    """Adds each simple cycle of n nodes to `counts[0, n]`, and to `counts[1, n]` too if it is a whole cluster.

    Node k's edges are `starts[k]:starts[k + 1]`. `shifts` holds the image that each edge leads into, packed into one
    integer; a path whose shifts do not cancel ends in another image and is no cycle. The width of `counts` limits n.
    """
    longest = counts.shape[1] - 1
    path, edge, image = np.zeros(longest, np.int64), np.zeros(longest, np.int64), np.zeros(longest, np.int64)
    on_path = np.zeros(len(cluster_sizes), np.int64)
    for root in range(len(cluster_sizes)):  # each cycle is found from its lowest node
        depth = 0
        path[0], edge[0] = root, starts[root]
        while depth >= 0:
            here = edge[depth]
            if here == starts[path[depth] + 1]:
                on_path[path[depth]] = 0
                depth -= 1
                continue
            edge[depth] += 1
            target, shift = targets[here], image[depth] + shifts[here]
            if target == root and shift == 0:
                counts[0, depth + 1] += 1
                counts[1, depth + 1] += cluster_sizes[root] == depth + 1
            elif target > root and not on_path[target] and depth + 1 < longest:
                depth += 1
                path[depth], edge[depth], image[depth], on_path[target] = target, starts[target], shift, 1
