"""What a NonbondedForce computes, term by term and in double precision, for each ordered pair of species."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import openmm
from scipy.special import gammainc, hyp1f1

from openmm_kb.core.box import minimum_image, volume
from openmm_kb.core.pair_model import lennard_jones
from openmm_kb.core.read_pair_model import global_defaults, standard_parameters
from openmm_kb.core.species import Species
from openmm_kb.core.units import COULOMB, Floats, Ints
from openmm_kb.forces.hamiltonian import force_range
from openmm_kb.forces.pair_terms import PairTerm, switch_start, tail_matrix
from openmm_kb.forces.pieces import COULOMB_TERM, LJ_TERM
from openmm_kb.runs.contexts import scratch_context
from openmm_kb.solvation.decomposition.mesh import Mesh

_LJ = "depth1*depth2*x*(x-1); x=((size1+size2)/r)^6"
_LJPME = (
    "depth1*depth2*(x*(x-1)-edge*(edge-1))+root1*root2*((1-exp(-y)*(1+y+y^2/2))/r^6-mesh_edge); "
    "x=((size1+size2)/r)^6; edge=((size1+size2)/cutoff)^6; y=(alpha*r)^2"
)


def _by_species(species: Species, i: Ints, j: Ints, energies: Floats) -> Floats:
    """The sums of the pairs' energies."""
    size = len(species)
    sums = np.bincount(species.labels[i] * size + species.labels[j], energies, size * size)
    return sums.astype(float).reshape(size, size)


def _meshes(force: openmm.NonbondedForce, box: Floats) -> dict[str, Mesh]:
    """The grids that the Reference platform would choose, in a System with this default box."""
    probe, system = openmm.NonbondedForce(), openmm.System()
    probe.setNonbondedMethod(force.getNonbondedMethod())
    probe.setCutoffDistance(force.getCutoffDistance())
    probe.setEwaldErrorTolerance(force.getEwaldErrorTolerance())
    probe.setPMEParameters(*force.getPMEParameters())
    probe.setLJPMEParameters(*force.getLJPMEParameters())
    probe.addParticle(0, 1, 0)
    system.addParticle(1)
    system.addForce(probe)
    system.setDefaultPeriodicBoxVectors(*box)
    context = scratch_context(system)
    chosen = {COULOMB_TERM: probe.getPMEParametersInContext(context)}
    if force.getNonbondedMethod() == force.LJPME:
        chosen[LJ_TERM] = probe.getLJPMEParametersInContext(context)
    return {term: Mesh(alpha, (x, y, z), term == LJ_TERM) for term, (alpha, x, y, z) in chosen.items()}


def _lj_values(particles: Floats) -> dict[str, Floats]:
    return {"size": particles[:, 1] / 2, "depth": 2 * np.sqrt(particles[:, 2])}


class StandardSums:
    """Any method but Ewald. `pair_terms` are for the caller to sum within the cutoff; `rest` is all the rest."""

    def __init__(self, force: openmm.NonbondedForce, species: Species, default_box: Floats) -> None:
        self._force, self._species = force, species
        self._method, self._cutoff = force.getNonbondedMethod(), force_range(force)
        self._meshes = _meshes(force, default_box) if self._method in (force.PME, force.LJPME) else {}
        self._wraps = force.usesPeriodicBoundaryConditions() and force.getExceptionsUsePeriodicBoundaryConditions()
        self._tail = np.zeros((len(species), len(species)))
        self.set_parameters(global_defaults(force))
        corrected = force.getUseDispersionCorrection() and force.usesPeriodicBoundaryConditions()
        if corrected and self._method != force.LJPME and LJ_TERM in self.pair_terms:
            self._tail = tail_matrix(self.pair_terms[LJ_TERM], species.labels, len(species))  # OpenMM never updates it

    def set_parameters(self, values: Mapping[str, float]) -> None:
        particles, exceptions = standard_parameters(self._force, values)
        self._pairs, self._exceptions = exceptions[:, :2].astype(np.int64).T, exceptions[:, 2:].T
        charges, sigma, epsilon = particles.T.copy()
        self._weights = {COULOMB_TERM: charges, LJ_TERM: 2 * np.sqrt(epsilon) * sigma**3}
        terms = {COULOMB_TERM: (charges, self._coulomb(charges)), LJ_TERM: (epsilon, self._lj(_lj_values(particles)))}
        self.pair_terms = {name: term for name, (strengths, term) in terms.items() if strengths.any()}

    def _coulomb(self, charges: Floats) -> PairTerm:
        if mesh := self._meshes.get(COULOMB_TERM):
            shape, constants = "erfc(alpha*r)/r", {"alpha": mesh.alpha}
        elif math.isfinite(self._cutoff):
            dielectric = self._force.getReactionFieldDielectric()
            field = (dielectric - 1) / (2 * dielectric + 1) / self._cutoff**3
            shape, constants = (
                "(1/r+field*r^2-edge)",
                {"field": field, "edge": 1 / self._cutoff + field * self._cutoff**2},
            )
        else:
            shape, constants = "1/r", {}
        return PairTerm(f"q1*q2*{shape}", {"q": math.sqrt(COULOMB) * charges}, self._cutoff, constants=constants)

    def _lj(self, values: dict[str, Floats]) -> PairTerm:
        term = PairTerm(_LJ, values, self._cutoff, switch_start(self._force))
        if (mesh := self._meshes.get(LJ_TERM)) is None:
            return term
        edge = gammainc(3, (mesh.alpha * self._cutoff) ** 2) / self._cutoff**6
        constants = {"alpha": mesh.alpha, "cutoff": self._cutoff, "mesh_edge": edge}
        values = {**values, "root": self._weights[LJ_TERM]}
        return replace(term, expression=_LJPME, values=values, switch=None, constants=constants)

    def _long_range(self, term: str, positions: Floats, box: Floats, r: Floats) -> Floats:
        """The mesh, less what it gives to excluded pairs and to each atom with itself."""
        mesh, weights, species, (i, j) = self._meshes[term], self._weights[term], self._species, self._pairs
        y = (mesh.alpha * np.append(r, 0)) ** 2
        if mesh.dispersion:  # In these forms, −P(3, α²r²)/r⁶ and erf(αr)/r hold at r = 0 too.
            smooth = -(mesh.alpha**6) / 6 * hyp1f1(3, 4, -y)
        else:
            smooth = COULOMB * 2 * mesh.alpha / math.sqrt(math.pi) * hyp1f1(0.5, 1.5, -y)
        energies = mesh.energies(positions, box, weights, species.labels, len(species))
        energies -= _by_species(species, i, j, weights[i] * weights[j] * smooth[:-1])
        energies -= np.diag(np.bincount(species.labels, weights**2, len(species))) * smooth[-1] / 2
        if not mesh.dispersion:  # Each species' net charge has its own neutralising background.
            net = np.bincount(species.labels, weights, len(species))
            energies -= COULOMB * math.pi / (2 * volume(box) * mesh.alpha**2) * np.outer(net, net)
        return energies

    def rest(self, positions: Floats, box: Floats | None) -> dict[str, Floats]:
        (i, j), (products, sigma, epsilon) = self._pairs, self._exceptions
        r = np.linalg.norm(minimum_image(positions[j] - positions[i], box if self._wraps else None), axis=1)
        inverse = 1 / np.where((products != 0) | (epsilon != 0), r, math.inf)
        c12, c6 = lennard_jones(sigma, epsilon)
        sixth = (inverse * inverse) ** 3
        energies = {
            COULOMB_TERM: _by_species(self._species, i, j, COULOMB * products * inverse),
            LJ_TERM: _by_species(self._species, i, j, (c12 * sixth - c6) * sixth),
        }
        if box is not None:
            energies[LJ_TERM] += self._tail / volume(box)
            for term in self._meshes:
                energies[term] += self._long_range(term, positions, box, r)
        return energies
