import itertools

import numpy as np
import openmm
import pytest
from support import layouts
from support.layouts import beads, context_of, mixture

from openmm_kb import EnergyDecomposition
from openmm_kb.core.molecules import degrees_of_freedom, particle_masses
from openmm_kb.core.units import BOLTZMANN

PARTS = ("total", "translational", "rotational", "internal")


def counts(temperature):
    return [temperature.degrees_of_freedom[part] for part in PARTS]


def test_counts_of_atoms_diatomics_and_rigid_molecules():
    topology, system, positions = layouts.waters_and_ions(
        ["amber14/protein.ff14SB.xml", "amber14/tip4pew.xml"], "tip4pew"
    )
    system.removeForce(next(k for k, f in enumerate(system.getForces()) if isinstance(f, openmm.CMMotionRemover)))
    found = EnergyDecomposition(system, None, topology=topology).temperatures(positions, np.ones_like(positions))
    assert counts(found["HOH"]) == pytest.approx([30, 15, 15, 0])
    assert counts(found["NA"]) == pytest.approx([3, 3, 0, 0])
    assert np.isnan([found["HOH"].internal, found["NA"].rotational]).all()
    assert found["NA"].total == pytest.approx(particle_masses(system)[20] / BOLTZMANN)

    _, system = beads(8, masses=[12, 1, 12, 1, 1, 1, 1, 0])
    methane = 0.06 * np.array([[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    positions = np.vstack([[[1, 0, 0], [1, 0.1, 0.1]], methane, [[2, 2, 2]]])
    for i, j in [(0, 1), *itertools.combinations(range(2, 7), 2)]:  # one more than methane can use
        system.addConstraint(i, j, np.linalg.norm(positions[i] - positions[j]))
    found = EnergyDecomposition(system, {"CH": [0, 1], "CH4": range(2, 7)}).temperatures(positions, 0 * positions)
    assert [counts(t) for t in found.values()] == [pytest.approx(c) for c in ([5, 3, 2, 0], [6, 3, 3, 0], [0] * 4)]
    found = EnergyDecomposition(system, {"H": [1], "H4": range(3, 7)}).temperatures(positions, 0 * positions)
    assert counts(found["H"])[0] == pytest.approx(2 + 1 / 13)
    assert counts(found["H4"]) == pytest.approx([3 + 3 * 4 / 16, 3 * 4 / 16, 3, 0])


def test_pure_motions_in_a_molecule_split_by_the_box():
    box = layouts.TRICLINIC
    _, system, positions = mixture(1, 1, box)
    masses = particle_masses(system)[:15]
    arms = positions - masses @ positions[:15] / masses.sum()
    motions = {"translational": np.ones_like(arms), "rotational": np.cross([1, 2, 3], arms), "internal": arms}
    split = positions + np.random.default_rng(0).integers(-1, 2, positions.shape) @ box
    found = EnergyDecomposition(system, {"acid": range(15)}).temperatures(split, sum(motions.values()), box)["acid"]
    for part, velocities in motions.items():
        kinetic = getattr(found, part) * found.degrees_of_freedom[part] * BOLTZMANN
        assert kinetic == pytest.approx(masses @ (velocities[:15] ** 2).sum(axis=1))


@pytest.mark.parametrize("species", [["BZA"], {"H": "element H", "C": "element C and resname BZA"}])
def test_every_part_has_the_temperature_of_the_ensemble(species):
    """The exact mean over a Maxwell distribution: a sum over its independent components, constrained by OpenMM."""
    topology, system, positions = mixture(1, 1)
    context, masses = context_of(system, positions), particle_masses(system)
    context.applyConstraints(1e-10)
    positions = context.getState(positions=True).getPositions(asNumpy=True)
    decomposition, means = EnergyDecomposition(system, species, topology=topology), 0
    for component in np.eye(3 * len(masses)):
        context.setVelocities(component.reshape(-1, 3) * np.sqrt(BOLTZMANN * 300 / masses)[:, None])
        context.applyVelocityConstraints(1e-10)
        velocities = context.getState(velocities=True).getVelocities(asNumpy=True)._value
        found = decomposition.temperatures(positions, velocities - masses @ velocities / masses.sum())
        means += np.array([[getattr(t, part) for part in PARTS] for t in found.values()])
    assert np.isnan(means).sum() <= 1
    np.testing.assert_allclose(means[~np.isnan(means)], 300, rtol=1e-6)
    assert sum(counts(t)[0] for t in found.values()) == pytest.approx(degrees_of_freedom(system))


def test_removed_molecules_do_not_count():
    _, system, positions = mixture(0, 3)
    velocities = np.random.default_rng(0).normal(size=positions.shape)
    found = EnergyDecomposition(system, {"C": [0, 6, 12]}).temperatures(positions, velocities, removed=[2])
    expected = EnergyDecomposition(mixture(0, 2)[1], {"C": [0, 6]}).temperatures(positions[:12], velocities[:12])
    for name in ("C", "other"):
        assert [found[name].total, *counts(found[name])] == pytest.approx(
            [expected[name].total, *counts(expected[name])]
        )
