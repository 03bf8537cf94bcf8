"""Directions that turn with a molecule: from one atom to another, or normal to a plane of atoms."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import networkx as nx
import numpy as np

from openmm_kb.core.curves import divided
from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Floats

Axes: TypeAlias = Mapping[str, Sequence[str | int]]


def _default_axes(graph: nx.Graph, names: Sequence[str]) -> dict[str, list[int]]:
    """A ring's normal and one of its diameters; without a ring, the two heavy atoms that are most bonds apart."""

    def farthest(part: nx.Graph, start: int) -> int:
        steps = nx.single_source_shortest_path_length(part, start)
        return min(steps, key=lambda atom: (-steps[atom], atom))

    if rings := nx.cycle_basis(graph):
        ring = min(rings, key=lambda ring: (len(ring) not in (5, 6), len(ring), sorted(ring)))
        spread = [ring[k * len(ring) // 3] for k in range(3)]
        axes = {"normal": list(dict.fromkeys(spread + ring))}
        ends = [min(ring), farthest(graph.subgraph(ring), min(ring))]
    else:
        heavy = [atom for atom, (element, _) in graph.nodes(data="kind") if element not in ("H", "D")]
        part = graph.subgraph(heavy) if len(heavy) > 1 else graph
        end = farthest(part, min(part))
        axes, ends = {}, sorted([end, farthest(part, end)])
    return axes | ({f"{names[ends[0]]}-{names[ends[1]]}": ends} if ends[0] != ends[1] else {})


def choose_axes(axes: Axes | None, graph: nx.Graph, names: list[str]) -> dict[str, list[int]]:
    """Each axis's atoms, as places in the molecule."""
    if axes is None:
        return _default_axes(graph, names)
    if not isinstance(axes, Mapping):
        raise InputError(f'axes must map a label to atoms, as in {{"C-H": ("C1", "H1")}}; got {axes!r}')

    def place(atom: str | int) -> int:
        if isinstance(atom, int | np.integer) and 0 <= atom < len(names):
            return int(atom)
        if isinstance(atom, str) and names.count(atom) == 1:
            return names.index(atom)
        raise InputError(
            f"an axis has the atom {atom!r}; give a name that occurs once in {' '.join(names)}, "
            f"or a place in that list from 0 to {len(names) - 1}"
        )

    chosen = {}
    for label, atoms in axes.items():
        places = [place(atom) for atom in atoms] if np.ndim(atoms) == 1 else []
        if len(set(places)) < max(2, len(places)):
            raise InputError(f"axis {label!r} needs a list of two different atoms, or of three or more for a normal")
        chosen[str(label)] = places
    return chosen


def directions(label: str, atoms: Floats) -> Floats:
    """A unit vector for each row of (molecules, atoms, 3): from the first of two atoms, or normal to their best plane.

    The normal's sign follows the right-hand rule on the first three atoms, so it stays with one face of the ring.
    """
    along = atoms[:, 1] - atoms[:, 0]
    if atoms.shape[1] > 2:
        other = atoms[:, 2] - atoms[:, 0]
        offsets = atoms - atoms.mean(axis=1, keepdims=True)
        normals = np.linalg.eigh(offsets.transpose(0, 2, 1) @ offsets)[1][:, :, 0]
        sines = np.einsum("mx,mx->m", normals, np.cross(along, other))
        sines = divided(sines, np.linalg.norm(along, axis=1) * np.linalg.norm(other, axis=1))
        if not np.abs(sines).mean() > 0.2:
            raise InputError(f"the first three atoms of axis {label!r} lie nearly on a line; list three others first")
        return normals * np.where(sines < 0, -1.0, 1.0)[:, None]
    lengths = np.linalg.norm(along, axis=1, keepdims=True)
    if not lengths.all():
        raise InputError(f"the two atoms of axis {label!r} are in the same place; check the positions")
    return along / lengths
