"""The structure and motion of one species, gathered frame by frame."""

import math
from collections import defaultdict
from types import MappingProxyType
from typing import Any

import numpy as np
import openmm
from openmm import app, unit

from openmm_kb.aggregation.aggregates.frame import molecules_of
from openmm_kb.aggregation.structure.molecular_axes import Axes, choose_axes, directions
from openmm_kb.aggregation.structure.motion import Motion
from openmm_kb.aggregation.structure.numberings import bond_graphs, find_numberings
from openmm_kb.aggregation.structure.radial import AtomPairs, Shells, choose_atom_pairs
from openmm_kb.aggregation.structure.result import ANGLE_BIN, COLUMNS, Structure
from openmm_kb.aggregation.structure.symmetry import RELATIONS, all_pairs
from openmm_kb.core.box import half_width, minimum_image, volume
from openmm_kb.core.chemistry.molecular_volume import molecular_volume
from openmm_kb.core.chemistry.selection import Selectors, select_species
from openmm_kb.core.chemistry.substances import Substances
from openmm_kb.core.computations import original_system
from openmm_kb.core.curves import Curve, pooled_ratios
from openmm_kb.core.errors import InputError, UnsupportedForceError
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.isolated import cluster_radius, lengths
from openmm_kb.core.units import G_CM3, NM, PS, Bools, Floats, Ints, Scalar, count, number, positive
from openmm_kb.forces.pair_energies import PairSums
from openmm_kb.kernels.point_pairs import point_pairs

PACKING = 0.6  # the share of a cluster's volume that its molecules fill
MOST_MOLECULES = 10_000  # for the symmetry index, which holds all pairs
_DAMPING = 1.0  # 1/ps; a friction that slows a liquid measurably (Basconi and Shirts 2013)
_G_BIN = 0.002  # nm
_CURVE_UNITS = {"angle": "degrees", "g_distance": "nm", "g_distribution": "1/nm"}


def _radius(centres: Floats, box: Floats | None) -> float:
    """About a centre that neither the box's faces nor distant vapour mislead."""
    if box is None:
        centre = np.median(centres, axis=0)
    else:
        centre = np.angle(np.exp(2j * np.pi * centres @ np.linalg.inv(box)).sum(axis=0)) / (2 * np.pi) @ box
    for _ in range(4):
        offsets = minimum_image(centres - centre, box)
        distances = lengths(offsets)
        centre = centre + offsets[distances <= 2 * cluster_radius(distances)].mean(axis=0)
    return cluster_radius(distances)


def _fit_range(fit: Any) -> tuple[float, float] | None:
    if fit is None:
        return None
    ends = [number(end, PS, "each end of fit") for end in fit] if np.ndim(fit) == 1 else []
    if len(ends) != 2 or not 0 <= ends[0] < ends[1]:
        raise InputError(f"fit must be the shortest and the longest lag in ps, such as (2, 10); got {fit!r}")
    return ends[0], ends[1]


class StructureAnalysis:
    """What `StructureReporter` and `trajectory_structure` share; the latter describes the options."""

    def __init__(
        self,
        topology: app.Topology,
        system: openmm.System | None,
        periodic: bool,
        *,
        species: Selectors = None,
        cluster: bool | None = None,
        axes: Axes | None = None,
        atom_pairs: AtomPairs | None = None,
        max_distance: Scalar = 1.5,
        bin_width: Scalar = 0.02,
        contact_distance: Scalar = 1.2,
        cutoff: Scalar | None = None,
        fit: tuple[Scalar, Scalar] | None = None,
        discard: float = 0.0,
        pair_stride: int = 1,
        symmetry: bool = True,
        energy: bool = True,
    ) -> None:
        system = original_system(system)
        self.molecules = molecules_of(topology, system)
        self._cluster = not periodic if cluster is None else cluster
        if not (periodic or self._cluster):
            raise InputError("an isolated system has no volume but a cluster's; leave out cluster=False")
        self._bin_width = positive(bin_width, NM, "bin_width")
        self._shells = Shells(self._bin_width, positive(max_distance, NM, "max_distance"))
        self._contact_distance = positive(contact_distance, NM, "contact_distance")
        self._fit, self._pair_stride = _fit_range(fit), count(pair_stride, "pair_stride")
        self._discard = number(discard, unit.dimensionless, "discard")
        if not 0 <= self._discard < 1:
            raise InputError(f"discard is a fraction of the frames, from 0 to below 1; got {discard}")
        try:
            self._energies = PairSums(system, self.molecules, cutoff) if energy and system is not None else None
        except UnsupportedForceError as error:
            raise UnsupportedForceError(f"{error}. With energy=False the rest can be analysed") from error
        self._selected = select_species(self.molecules, topology, species)
        self._read_species(topology, system, axes, symmetry)
        self._atom_pairs = choose_atom_pairs(atom_pairs, topology, self._selected[self.molecules.of_atom])
        self._motion = Motion(self.molecules, np.flatnonzero(self._selected), list(self._axes), self._cluster)
        self._frames, self._absent = 0, np.zeros_like(self._selected)
        self._rows: list[dict[str, float]] = []
        self._ratios: dict[str, list[tuple[Floats, Any]]] = defaultdict(list)  # each row's tops and bottoms
        self._angles: dict[str, list[Any]] = defaultdict(list)
        self._notes: dict[str, None] = {}

    def _read_species(
        self, topology: app.Topology, system: openmm.System | None, axes: Axes | None, symmetry: bool
    ) -> None:
        molecules, atoms = self.molecules, list(topology.atoms())
        real = np.array([a.element is not None if system is None else not system.isVirtualSite(a.index) for a in atoms])
        self._numbers = real * np.array([a.element.atomic_number if a.element else 0 for a in atoms])
        self._members = [own[real[own]] for own in np.split(molecules.atoms, molecules.starts[1:-1])]
        chosen = [self._members[m] for m in np.flatnonzero(self._selected)]
        masses = np.nan_to_num(molecules.real_masses)
        graph, *others = bond_graphs(topology, masses, chosen)
        if others:
            names = ", ".join(sorted({atoms[own[0]].residue.name for own in chosen if len(own)}))
            raise InputError(
                f"these molecules are of {len(others) + 1} kinds, by their atoms' order, masses or bonds; "
                f"choose one with species, from the residue names {names} or the substances "
                f"{Substances(molecules, topology).describe()}"
            )
        self._atoms = np.array(chosen)
        self._masses = masses[chosen[0]]
        if np.count_nonzero(self._masses) < min(2, max(1, len(self._masses))):
            raise InputError(
                "the molecules' atoms have no masses; give a topology with elements, or a System with masses"
            )
        if symmetry and len(chosen) > MOST_MOLECULES:
            raise InputError(f"the symmetry index takes at most {MOST_MOLECULES:,} molecules; pass symmetry=False")
        self._numberings = find_numberings(graph) if symmetry else None
        self._axes = choose_axes(axes, graph, [atoms[k].name for k in chosen[0]])

    def _molecular_volumes(self, whole: Floats) -> Floats:
        """Of each molecule, as the mean of the first few of its kind."""
        kinds: dict[bytes, list[int]] = defaultdict(list)
        for m, atoms in enumerate(self._members):
            kinds[self._numbers[atoms].tobytes()].append(m)
        volumes = np.zeros(len(self._members))
        for members in kinds.values():
            samples = [self._members[m] for m in members[:5]]
            volumes[members] = np.mean([molecular_volume(self._numbers[atoms], whole[atoms]) for atoms in samples])
        if not volumes[self._selected].all():
            self._notes["no radial distribution: a cluster's volume needs its atoms' elements"] = None
        return volumes

    def add(
        self, positions: Any, box: Floats | None, time: float, step: float, present: Bools | None
    ) -> dict[str, float] | None:
        """Take in a frame, with a reduced box. Returns its row, unless `pair_stride` passes it over."""
        molecules = self.molecules
        present = np.ones(len(molecules), bool) if present is None else present
        whole = molecules.whole(molecules.checked(positions, box)[0], box)
        if not self._frames:
            self._shells = Shells(self._bin_width, min(self._shells.edges[-1], half_width(box)))
            self._volumes = self._molecular_volumes(whole) if self._cluster else None
        centres = molecules.centres(whole)
        axes = {label: directions(label, whole[self._atoms[:, atoms]]) for label, atoms in self._axes.items()}
        row = None
        if self._frames % self._pair_stride == 0:
            row = dict.fromkeys(COLUMNS, math.nan) | {"step": step, "time_ps": time}
            row |= self._totals(whole, centres, box, present) | self._pairs(whole, centres, box, present, axes)
            self._rows.append(row)
        self._motion.add(time, centres, box, axes)
        self._absent |= ~present
        self._frames += 1
        return row

    def _totals(self, whole: Floats, centres: Floats, box: Floats | None, present: Bools) -> dict[str, float]:
        counted = self._selected & present
        values: dict[str, float] = {"molecules": int(counted.sum())}
        if box is not None:
            values["density"] = G_CM3 * self.molecules.real_masses.sum() / volume(box)
        if not counted.any():
            return values | {"contacts": 0}
        if self._contact_distance <= half_width(box):
            values["contacts"] = len(point_pairs(centres[counted], box, self._contact_distance)[0])
        else:
            self._notes["no contacts: contact_distance is more than half the box's width"] = None
        if self._cluster:
            values["radius"] = _radius(centres[counted], box)
        if self._energies is not None:
            pairs = self._energies.compute(whole, box)
            values["cohesive_energy"] = float(pairs.total[counted[pairs.i] & counted[pairs.j]].sum() / counted.sum())
        return values

    def _radial(self, name: str, counts: Floats, pairs: int, box: Floats | None, holders: Ints | Bools) -> None:
        if self._volumes is None:
            assert box is not None
            self._ratios[name].append((counts, self._shells.ideal(pairs, volume(box), box)))
            return
        size = self._volumes[holders].sum() / PACKING
        ideal = self._shells.ideal(pairs if size else 0, size, box)
        self._ratios[name].append((counts, ideal))
        if name == "rdf":
            share = self._shells.inside_sphere(size or 1.0)
            usable = share > 0.1  # farther out, the surface's roughness would be divided by almost nothing
            self._ratios["rdf_sphere"].append((counts * usable, ideal * share * usable))

    def _pairs(
        self, whole: Floats, centres: Floats, box: Floats | None, present: Bools, axes: dict[str, Floats]
    ) -> dict[str, float]:
        shells, owners = self._shells, self.molecules.of_atom
        counted, here = self._selected & present, present[self._selected]
        n = int(counted.sum())
        pairs, bins = shells.pairs(centres[counted], box)
        (i, j), counts = pairs.T, shells.sum(bins)
        self._radial("rdf", counts, n * (n - 1) // 2, box, counted)
        for label, masks in self._atom_pairs.items():
            a, b = (mask & present[owners] for mask in masks)
            self._radial(f"rdf {label}", *shells.atom_pairs(whole, box, owners, a, b), box, np.unique(owners[a | b]))
        for label, along in axes.items():
            cosines = np.einsum("px,px->p", along[here][i], along[here][j]).clip(-1, 1)
            normal = len(self._axes[label]) > 2
            angles, sectors = np.degrees(np.arccos(np.abs(cosines) if normal else cosines)), 180 // (1 + normal)
            self._ratios[f"angle {label}"].append((shells.sum(bins, angles), counts))
            sectors //= ANGLE_BIN
            cells = bins * sectors + np.minimum(angles // ANGLE_BIN, sectors - 1).astype(np.int64)
            self._angles[label].append(np.bincount(cells, None, len(counts) * sectors).reshape(-1, sectors))
        if self._numberings is None:
            return {}
        g, flips = all_pairs(whole[self._atoms[here]], self._masses, self._numberings)
        self._ratios["g_distance"].append((shells.sum(bins, g[i * (2 * n - i - 3) // 2 + j - 1]), counts))
        histogram = np.bincount((g / _G_BIN).astype(np.int64), minlength=1)
        self._ratios["g_distribution"].append((histogram / _G_BIN, len(g)))
        self._ratios["relations"].append((np.bincount(flips, minlength=len(RELATIONS)).astype(float), len(g)))
        return {"G": float(g.mean())} if len(g) else {}

    def result(self, tethered: Bools | None, friction: float = 0.0) -> Structure:
        """Of the frames so far. Molecules that were ever tethered or absent are left out of the motion.

        `friction` is that of the thermostat, in 1/ps, where it is known.
        """
        if not self._frames:
            raise InputError("there is no frame yet; add the reporter to simulation.reporters, and run for an interval")
        start = int(self._discard * self._frames)
        first = min(-(-start // self._pair_stride), len(self._rows) - 1)
        left_out = self._absent if tethered is None else self._absent | tethered
        left_out = left_out | ~self.molecules.free
        if not self.molecules.free[self._selected].all():
            self._notes["molecules with frozen atoms are left out of diffusion and rotation"] = None
        dynamics = self._motion.result(start, ~left_out[self._selected], self._fit)
        if friction >= _DAMPING and not math.isnan(dynamics.diffusion.value):
            dynamics.notes.append(f"the thermostat's friction of {friction:g}/ps slows diffusion and rotation")
        curves, relations = {}, {}
        for name, frames in self._ratios.items():
            y, error, doubt = pooled_ratios(frames[first:])
            if name == "relations":
                relations = {
                    kind: Estimate(float(y[k]), float(error[k]), "", doubt) for k, kind in enumerate(RELATIONS)
                }
            else:
                x = _G_BIN * (np.arange(len(y)) + 0.5) if name == "g_distribution" else self._shells.middles.copy()
                curves[name] = Curve(x, y, error, "nm", _CURVE_UNITS.get(name.split(" ")[0], ""), doubt)
        columns = {name: np.array([row[name] for row in self._rows], float) for name in COLUMNS}
        angles = {label: np.sum(frames[first:], axis=0) for label, frames in self._angles.items()}
        for array in (*columns.values(), *angles.values()):
            array.flags.writeable = False
        return Structure(
            columns=MappingProxyType(columns),
            curves=MappingProxyType(curves | dynamics.curves),
            angles=MappingProxyType(angles),
            relations=MappingProxyType(relations),
            rotation_times=MappingProxyType(dynamics.rotation_times),
            fit=dynamics.fit,
            notes=(*self._notes, *dynamics.notes, *dynamics.doubts),
            _diffusion=dynamics.diffusion,
            _doubts=tuple(dynamics.doubts),
            _first=first,
        )
