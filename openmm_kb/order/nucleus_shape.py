"""The shape of a cluster of molecules: its moments of inertia and its surface area."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from openmm_kb.core.box import minimum_image
from openmm_kb.core.units import Floats, Ints


def unwrap_cluster(centres: Floats, pairs: Ints, bonds: Floats, root: int, box: Floats | None) -> Floats | None:
    """Centres with the cluster of `root` in one piece, or None if it joins its own periodic image.

    `pairs` are the cluster's neighbours and `bonds` the vectors between them.
    """
    if box is None:
        return centres
    graph = sparse.csr_array((np.ones(len(pairs)), pairs.T.astype(np.int32)), shape=(len(centres), len(centres)))
    order, parents = csgraph.breadth_first_order(graph, root, directed=False)
    children, joined = order[1:], centres.copy()
    for child, step in zip(children, minimum_image(centres[children] - centres[parents[children]], box), strict=True):
        joined[child] = joined[parents[child]] + step
    return joined if np.allclose(joined[pairs[:, 1]] - joined[pairs[:, 0]], bonds, atol=1e-6) else None


def principal_moments(positions: Floats, masses: Floats) -> Floats:
    """The principal moments of inertia in dalton·nm², smallest first."""
    offsets = positions - masses @ positions / masses.sum()
    spread = (masses * offsets.T) @ offsets
    return np.maximum(np.linalg.eigvalsh(np.trace(spread) * np.eye(3) - spread), 0)


def accessible_area(positions: Floats, radii: Floats, probe: float) -> float:
    """The area in nm² traced by the centre of a probe rolled over spheres, by Shrake and Rupley's method."""
    import mdtraj  # slow to import, and not needed for a nucleus's size

    kinds, kind_of = np.unique(radii.round(3), return_inverse=True)
    # mdtraj takes radii by element, so each radius borrows an element.
    elements = [mdtraj.element.Element.getByAtomicNumber(number + 1) for number in range(len(kinds))]
    topology = mdtraj.Topology()
    residue = topology.add_residue("", topology.add_chain())
    for kind in kind_of:
        topology.add_atom("", elements[kind], residue)
    frame = mdtraj.Trajectory((positions - positions.mean(axis=0))[None], topology)
    by_symbol = {element.symbol: float(radius) for element, radius in zip(elements, kinds, strict=True)}
    return float(mdtraj.shrake_rupley(frame, probe, change_radii=by_symbol).sum(dtype=float))
