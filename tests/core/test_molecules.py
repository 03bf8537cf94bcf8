"""Numbers in a wrong unit, and frozen atoms."""

import pickle

import numpy as np
import openmm
import pytest
from openmm import app

import openmm_kb as kb
from openmm_kb.core.chemistry.frozen import weighed_molecules
from openmm_kb.core.frames import as_frames
from openmm_kb.core.molecules import Molecules, find_molecules, topology_molecules
from openmm_kb.core.units import KJ_MOL, NM, PS, number, vectors
from openmm_kb.runs.fingerprint import fingerprint

pytestmark = pytest.mark.filterwarnings("error")
GRID = np.array(list(np.ndindex(5, 5, 5)), float)


def water(**options):
    topology = app.Topology()
    chain = topology.addChain()
    for _ in GRID:
        residue = topology.addResidue("HOH", chain)
        oxygen = topology.addAtom("O", app.element.oxygen, residue)
        for name in ("H1", "H2"):
            topology.addBond(oxygen, topology.addAtom(name, app.element.hydrogen, residue))
    topology.setPeriodicBoxVectors(box := 1.55 * np.eye(3))
    system = app.ForceField("tip3p.xml").createSystem(topology, app.PME, 0.7, **options)
    return topology, system, (0.31 * GRID[:, None] + [[0, 0, 0], [0.096, 0, 0], [-0.024, 0.093, 0]]).reshape(-1, 3), box


def argon(periodic=True):
    system, force = openmm.System(), openmm.NonbondedForce()
    for _ in GRID:
        system.addParticle(39.95)
        force.addParticle(0, 0.34, 1.0)
    force.setNonbondedMethod(force.CutoffPeriodic if periodic else force.NoCutoff)
    system.addForce(force)
    system.setDefaultPeriodicBoxVectors(*(box := 1.9 * np.eye(3)))
    return find_molecules(system), 0.38 * GRID + np.random.default_rng(0).normal(0, 0.015, GRID.shape), box


@pytest.mark.parametrize("source", ["constraints", "bonds", "elements"])
def test_bonds_show_a_wrong_unit(source):
    topology, system, positions, box = water(rigidWater=source == "constraints")
    molecules = topology_molecules(topology) if source == "elements" else find_molecules(system)
    assert np.array_equal(molecules.checked(positions % 1.55, box)[0], positions % 1.55)
    for factor, own_box, cause in [(10, box, "ångströms"), (10, 10 * box, "ångströms"), (18.9, None, "bohrs")]:
        with pytest.raises(kb.InputError, match=cause):
            molecules.checked(factor * positions, own_box)
    with pytest.raises(kb.InputError, match=r"in start the bonds are 0\.[01]"):
        as_frames([positions, positions / 10], "start", molecules, box)
    with pytest.warns(kb.KBWarning, match="box may be in ångströms"):
        molecules.checked(positions, 10 * box)


@pytest.mark.parametrize(("scale", "box_scale"), [(10, 10), (10, 1), (1, 10), (10, None)])
def test_atoms_without_bonds_show_it_by_their_spacing(scale, box_scale):
    molecules, positions, box = argon(periodic=box_scale is not None)
    with pytest.warns(kb.KBWarning, match="may be in ångströms"):
        molecules.checked(scale * positions, box_scale and box_scale * box)


def test_a_gas_and_atoms_that_have_diffused_far_are_no_wrong_unit():
    molecules, positions, box = argon()
    rng = np.random.default_rng(1)
    for given, own_box in [
        (19 * rng.random(GRID.shape), 10 * box),
        (positions + 1.9 * rng.integers(-9, 9, GRID.shape), box),
    ]:
        assert molecules.checked(given, own_box)[0] is given


class Foreign(np.ndarray):
    """An array with a unit, as unyt's and astropy's are."""

    unit = "Angstrom"

    def to_value(self, unit):
        return np.asarray(self) * {"nm": 0.1}[unit]


def test_another_librarys_quantity_is_converted_or_refused():
    given = np.ones((2, 3)).view(Foreign)
    for value in (given, list(given)):
        assert vectors(value, NM, "x").tolist() == [[0.1] * 3] * 2
    assert kb.Frame(given).positions[0, 0] == as_frames(given, "x", 2, None)[0].positions[0, 0] == 0.1
    assert kb.Distance(0, 1)(np.diag([3.0, 4.0, 0.0]).view(Foreign), None) == pytest.approx(0.5)
    with pytest.raises(kb.InputError, match="x is in Angstrom, which cannot be converted"):
        vectors(given, NM / PS, "x")


@pytest.mark.parametrize("library", ["pint", "unyt", "astropy.units"])
def test_the_libraries_themselves(library):
    module = pytest.importorskip(library)
    make = getattr(module, "unyt_array", None) or module.Quantity
    assert vectors(make(np.ones((1, 3)), "angstrom/fs"), NM / PS, "v") == pytest.approx(100)
    assert as_frames([make(np.ones((2, 3)), "angstrom")] * 2, "x", 2, None)[1].positions == pytest.approx(0.1)
    assert number(make(500.0, "J/mol"), KJ_MOL, "e") == pytest.approx(0.5)
    assert number(make(1e5, "Pa"), openmm.unit.bar, "p") == pytest.approx(1)
    with pytest.raises(kb.InputError, match="cannot be converted"):
        number(make(1.0, "ps"), NM, "cutoff")


@pytest.mark.parametrize(("frozen", "named"), [(range(0, 375, 3), True), (range(90), False), (range(375), True)])
def test_frozen_atoms_keep_their_weight(frozen, named):
    topology, system, positions, _ = water(rigidWater=False)
    free = find_molecules(system)
    for atom in frozen:
        system.setParticleMass(atom, 0)
    molecules = weighed_molecules(system, topology if named else None)
    assert molecules.real_masses.sum() == pytest.approx(125 * 18.015, rel=1e-4)
    assert molecules.centres(positions) == pytest.approx(free.centres(positions), abs=1e-6)
    assert not molecules.free[0]
    assert molecules.centre_velocities(np.ones_like(positions))[0, 0] < 0.12


def test_a_weight_that_nothing_gives_is_not_zero():
    _, system, _, _ = water(rigidWater=False)
    for atom in range(0, 375, 3):
        system.setParticleMass(atom, 0)
    with pytest.warns(kb.KBWarning, match="frozen by a mass of zero"):
        assert np.isnan(weighed_molecules(system).real_masses.sum())


def test_details_reach_no_manifest_and_a_pickle_may_lack_them():
    molecules = find_molecules(water()[1])
    plain = pickle.loads(pickle.dumps(Molecules(molecules.atom_masses, molecules.bonds)))
    assert set(vars(plain)) == set(fingerprint(molecules)) == {"atom_masses", "bonds"}
    assert plain.free.all()
