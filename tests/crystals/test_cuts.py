"""The distinct cuts of a face, and their static energies."""

import itertools
from dataclasses import replace

import numpy as np
import openmm
import pytest
from scipy.spatial.distance import cdist
from scipy.special import erfc
from support.crystals import cif_text, read_cif, real_crystal

import openmm_kb as kb
from openmm_kb.crystals.match import match_crystal

POTENTIAL = {"alpha": 2.0, "coulomb_cutoff": 0.8, "lj_cutoff": 0.7}


def brute_force(system, positions):
    """Lennard-Jones and Coulomb work in mJ/m² to part a box from the one above it."""
    [force] = [force for force in system.getForces() if isinstance(force, openmm.NonbondedForce)]
    q, sigma, epsilon = np.array([[x._value for x in force.getParticleParameters(k)] for k in range(len(positions))]).T
    box = np.array([row._value for row in system.getDefaultPeriodicBoxVectors()])
    alpha, cutoff, lj, coulomb = POTENTIAL["alpha"], POTENTIAL["coulomb_cutoff"], 0, 0
    shift = erfc(alpha * cutoff) / cutoff
    slope = shift / cutoff + 2 * alpha / np.pi**0.5 * np.exp(-((alpha * cutoff) ** 2)) / cutoff
    for a, b in itertools.product(range(-2, 3), repeat=2):
        r = cdist(positions, positions + np.array([a, b, 1]) @ box)
        i, j = np.nonzero(r < cutoff)
        r = r[i, j]
        x = ((sigma[i] + sigma[j]) / 2 / r) ** 6
        lj += np.sum(4 * np.sqrt(epsilon[i] * epsilon[j]) * (x * x - x) * (r < POTENTIAL["lj_cutoff"]))
        coulomb += 138.935458 * np.sum(q[i] * q[j] * (erfc(alpha * r) / r - shift + slope * (r - cutoff)))
    return -1.6605391 * np.array([lj, coulomb]) / (2 * box[0, 0] * box[1, 1])


@pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")
@pytest.mark.parametrize(("name", "face"), [("naphthalene", "001"), ("naphthalene", "20-1"), ("dmso", "11-1")])
def test_static_energy_is_that_of_the_built_cell(data, name, face):
    crystal, molecule = real_crystal(data, name), kb.load_molecule(data / f"molecules/{name}.prmtop")
    [cuts] = kb.list_cuts(crystal, molecule, [face], **POTENTIAL).values()
    for cut in cuts[:2]:
        _, system, positions = kb.build_crystal(crystal, molecule, face=cut, cutoff=0.8)
        assert [cut.lj, cut.coulomb] == pytest.approx(brute_force(system, positions), abs=1e-3)
    cleaved = kb.cleave(system, positions, compare_forces=False, **POTENTIAL)
    assert kb.static_surface_energy(cleaved, platform="CPU") == pytest.approx(cut.gamma, abs=1e-2)


def test_benzoic_acid_parts_between_its_dimers():
    lowest, other = kb.list_cuts("benzoic_acid", "benzoic-acid", "001")[0, 0, 1]
    assert (lowest.name, other.name) == ("001", "001:2")
    # The dimers' hydrogen bonds lie in the planes z = 0 and 1/2.
    assert lowest.offset % 0.5 == pytest.approx(0.25)
    assert abs(other.offset % 0.5 - 0.25) == pytest.approx(0.25)
    assert other.coulomb > lowest.coulomb + 50
    assert not lowest.problems


def test_a_cut_stands_for_its_plane_and_not_for_its_rank():
    lowest, other = kb.list_cuts("benzoic_acid", "benzoic-acid", "001")[0, 0, 1]

    def built(face):
        return kb.build_crystal("benzoic_acid", "benzoic-acid", face=face, cutoff=0.5)[2]

    assert np.array_equal(built(replace(other, rank=1, offset=other.offset + 0.5)), built("001:2"))
    assert not np.array_equal(built(lowest), built("001:2"))


@pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")
def test_symmetry_leaves_out_only_cuts_of_equal_energy(data):
    crystal, molecule = real_crystal(data, "dmso"), kb.load_molecule(data / "molecules/dmso.prmtop")
    faces = ["100", "010", "001", "011", "10-2", "11-1"]
    few, every = (kb.list_cuts(c, molecule, faces, **POTENTIAL) for c in (crystal, crystal.supercell((1, 1, 1))))
    for face, cuts in few.items():
        assert [round(cut.total, 3) for cut in cuts] == sorted({round(cut.total, 3) for cut in every[face]})
    assert [cuts[0].total for cuts in few.values()] == sorted(cuts[0].total for cuts in few.values())


def test_faces_default_to_those_of_the_bfdh_shape(data):
    crystal = kb.read_crystal("benzene")
    assert set(kb.list_cuts(crystal, data / "molecules/benzene.prmtop")) == set(kb.bfdh_shape(crystal).faces)


def test_polar_slab(tmp_path, data):
    pyridine = kb.load_molecule(data / "molecules/pyridine.prmtop")
    atoms = [(a.element.symbol, *x / 0.8) for a, x in zip(pyridine.topology.atoms(), pyridine.positions, strict=True)]
    crystal = read_cif(tmp_path, cif_text((8, 8, 8, 90, 90, 90), atoms))
    [force] = [force for force in pyridine.system.getForces() if isinstance(force, openmm.NonbondedForce)]
    charges = np.array([force.getParticleParameters(k)[0]._value for k in range(11)])
    dipole = 48.032 * (charges - charges.mean()) @ match_crystal(crystal, pyridine).crystal.positions
    with pytest.warns(kb.KBWarning, match="the slab is polar"):
        cuts = kb.list_cuts(crystal, pyridine, ["100", "010", "001"])
    assert [cuts[tuple(axis)][0].dipole for axis in np.eye(3, dtype=int)] == pytest.approx(dipole / 0.64, abs=0.01)
    assert not any(cuts[0].polar for cuts in kb.list_cuts("benzene", data / "molecules/benzene.prmtop").values())


def test_warning_when_every_flat_cut_splits_dimers():
    with pytest.warns(kb.KBWarning, match="every flat cut breaks strong contacts"):
        [(cut, *_)] = kb.list_cuts("benzoic_acid", "benzoic-acid", ["011"]).values()
    assert 0 < cut.corrugated < 0.9 * cut.gamma


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"faces": []}, "list of faces is empty"),
        ({"lj_cutoff": 12}, "12 Å is 1.2 nm"),
        ({"lj_cutoff": 0.2, "coulomb_cutoff": 0.2}, "no neighbour within the cutoff"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(kb.InputError, match=message):
        kb.list_cuts("benzene", data / "molecules/benzene.prmtop", **options)
