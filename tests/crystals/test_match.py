"""Matching a crystal's molecules to force-field molecules."""

import numpy as np
import openmm
import pytest
from openmm import app
from support.crystals import cif_text, read_cif, real_crystal

import openmm_kb as kb
from openmm_kb.builders.templates import Molecule
from openmm_kb.crystals.match import match_crystal


def energy(molecule, positions):
    context = openmm.Context(molecule.system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatform("Reference"))
    context.setPositions(positions)
    return context.getState(energy=True).getPotentialEnergy()._value


def in_a_box(folder, *parts, seed=0):
    """A P1 cell of well-parted molecules, each given as elements and positions, with its atoms shuffled."""
    atoms = [
        (symbol, *(xyz - np.mean(positions, axis=0)) / 1.6 + k / len(parts))
        for k, (elements, positions) in enumerate(parts)
        for symbol, xyz in zip(elements, positions, strict=True)
    ]
    shuffled = [atoms[k] for k in np.random.default_rng(seed).permutation(len(atoms))]
    return read_cif(folder, cif_text((16, 16, 16, 90, 90, 90), shuffled))


def part(molecule):
    return [atom.element.symbol for atom in molecule.topology.atoms()], molecule.positions


def by_hand(name, atoms, bonds):
    """A Molecule without forces, from (element or None, mass) of each atom."""
    topology, system = app.Topology(), openmm.System()
    residue = topology.addResidue(name, topology.addChain())
    added = [topology.addAtom(f"{s}{k}", s and app.Element.getBySymbol(s), residue) for k, (s, _) in enumerate(atoms)]
    for _, mass in atoms:
        system.addParticle(mass)
    for first, second in bonds:
        topology.addBond(added[first], added[second])
    return Molecule(name, topology, system, None)


@pytest.mark.parametrize("name", ["mannitol.prmtop", "mannitol.top", "pyridine.prmtop", "dmso.top"])
@pytest.mark.parametrize("seed", [0, 1])
def test_any_atom_order_gives_the_force_fields_own_energy(tmp_path, data, name, seed):
    molecule = kb.load_molecule(data / "molecules" / name)
    [matched] = match_crystal(in_a_box(tmp_path, part(molecule), seed=seed), molecule).crystal.molecules
    assert list(matched.elements) == part(molecule)[0]
    # Rounded coordinates leave a few bonds to hydrogen short enough to be lengthened.
    assert energy(molecule, matched.positions) == pytest.approx(energy(molecule, molecule.positions), abs=1.0)


@pytest.mark.parametrize("name", ["naphthalene", "benzene", "dmso"])
def test_real_crystals_have_the_force_fields_bonds(data, name):
    for molecule in match_crystal(real_crystal(data, name), data / f"molecules/{name}.prmtop").crystal.molecules:
        assert np.linalg.norm(np.subtract(*molecule.positions[molecule.bonds.T]), axis=1).max() < 0.185


@pytest.mark.filterwarnings("ignore:.*polar")
def test_two_species_come_in_the_systems_order(tmp_path, data):
    a, b = (kb.load_molecule(data / f"molecules/{name}.prmtop") for name in ("methanol", "chloroform"))
    crystal = in_a_box(tmp_path, part(b), part(a), part(b))
    for options in ({"repeats": (2, 1, 1)}, {"face": "110"}):
        topology, _, positions = kb.build_crystal(crystal, [a, b], cutoff=0.7, **options)
        sizes = [len(residue) for residue in topology.residues()]
        assert sizes == [6] * (len(sizes) // 3) + [5] * (2 * len(sizes) // 3)
        assert max(np.linalg.norm(positions[i.index] - positions[j.index]) for i, j in topology.bonds()) < 0.185
    with pytest.raises(kb.InputError, match=r"CHCl3 does not match the force field's CH4O.*each of its species"):
        match_crystal(crystal, a)


def test_united_atoms_and_virtual_sites(tmp_path, data):
    methanol = kb.load_molecule(data / "molecules/methanol.prmtop")
    united = by_hand("UNI", [("H", 1.008), ("O", 15.999), ("C", 15.035), (None, 0)], [(0, 1), (1, 2)])
    united.system.setVirtualSite(3, openmm.TwoParticleAverageSite(1, 2, 0.75, 0.25))
    [matched] = match_crystal(in_a_box(tmp_path, part(methanol)), united).crystal.molecules
    carbon, oxygen, hydrogen = methanol.positions[[0, 1, 5]] - methanol.positions[1]
    expected = [hydrogen, oxygen, carbon, carbon / 4]
    assert matched.positions - matched.positions[1] == pytest.approx(np.array(expected), abs=0.004)


def test_each_enantiomer_takes_the_force_field_of_its_hand(tmp_path):
    def hand(name, angle):
        molecule = by_hand(name, [("C", 13.019), ("F", 19), ("Cl", 35.5), ("Br", 80)], [(0, 1), (0, 2), (0, 3)])
        bonds, angles = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce()
        for atom, length in ((1, 0.135), (2, 0.177), (3, 0.194)):
            bonds.addBond(0, atom, length, 1e5)
            angles.addAngle(atom, 0, atom % 3 + 1, 1.91, 100)
        improper = openmm.CustomTorsionForce(f"170*(theta - {angle})^2")
        improper.addTorsion(0, 1, 2, 3, [])
        for force in (bonds, angles, improper):
            molecule.system.addForce(force)
        return molecule

    arms = np.array([[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5
    elements, positions = ["C", "F", "Cl", "Br", "H"], arms * np.array([0, 0.135, 0.177, 0.194, 0.109])[:, None]
    racemate = in_a_box(tmp_path, (elements, positions), (elements, -positions))
    hands = [hand("ONE", 0.6), hand("TWO", -0.6)]
    matched = match_crystal(racemate, hands)
    assert sorted(matched.kinds) == [0, 1]
    assert all(energy(hands[k], m.positions) < 5 for k, m in zip(matched.kinds, matched.crystal.molecules, strict=True))
    with pytest.raises(kb.InputError, match="differ in handedness at C0"):
        match_crystal(racemate, hands[0])


def test_mismatches_name_both_formulas(tmp_path, data):
    benzene, naphthalene = (data / f"molecules/{name}.prmtop" for name in ("benzene", "naphthalene"))
    with pytest.raises(kb.InputError, match="molecule C10H8 does not match the force field's C6H6"):
        match_crystal(real_crystal(data, "naphthalene"), benzene)
    with pytest.raises(kb.InputError, match="crystal of C6H6 has no use for the force field's C10H8"):
        match_crystal(kb.read_crystal("benzene"), [benzene, naphthalene])

    elements, positions = part(methanol := kb.load_molecule(data / "molecules/methanol.prmtop"))
    with pytest.warns(kb.KBWarning, match="hydrogens seem to be missing"):
        bare = in_a_box(tmp_path, (elements[:2], positions[:2]))
    with pytest.raises(kb.InputError, match=r"CO does not match.*CH4O.*must list every hydrogen"):
        match_crystal(bare, methanol)
    ylide = by_hand("YLI", [("C", 12.011), ("O", 16), *[("H", 1.008)] * 4], [(0, 1), (0, 2), (0, 3), (1, 4), (1, 5)])
    with pytest.raises(kb.InputError, match="bonded differently"):
        match_crystal(in_a_box(tmp_path, (elements, positions)), ylide)
