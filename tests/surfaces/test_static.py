"""The rigid crystal's converged energies, against closed forms, direct sums and OpenMM's Ewald sums."""

import copy
import dataclasses
import itertools

import gemmi
import numpy as np
import openmm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist
from support import salt
from support.crystals import cif_text, read_cif, real_crystal

import openmm_kb as kb
from openmm_kb.crystals.match import match_crystal

pytestmark = pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")


@pytest.fixture(scope="module")
def naphthalene(data):
    return real_crystal(data, "naphthalene"), kb.load_molecule(data / "molecules/naphthalene.prmtop")


@pytest.fixture(scope="module")
def dmso(data):
    return real_crystal(data, "dmso"), kb.load_molecule(data / "molecules/dmso.prmtop")


def nonbonded(system):
    [force] = [force for force in system.getForces() if isinstance(force, openmm.NonbondedForce)]
    return force


def parameters(system):
    force = nonbonded(system)
    return np.array([[x._value for x in force.getParticleParameters(k)] for k in range(system.getNumParticles())]).T


def ewald(system, positions, box):
    """The Coulomb energy between the molecules, and a constant, by OpenMM's PME with neutral charges."""
    alone, force = openmm.System(), openmm.NonbondedForce()
    force.setNonbondedMethod(force.PME)
    force.setCutoffDistance(0.8)
    force.setEwaldErrorTolerance(2e-5)
    charges = parameters(system)[0]
    for charge in charges - charges.mean():
        alone.addParticle(1)
        force.addParticle(charge, 1, 0)
    for k in range(nonbonded(system).getNumExceptions()):
        force.addException(*nonbonded(system).getExceptionParameters(k)[:2], 0, 1, 0)
    alone.addForce(force)
    alone.setDefaultPeriodicBoxVectors(*box)
    context = openmm.Context(alone, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatform("CPU"))
    context.setPositions(positions)
    return context.getState(energy=True).getPotentialEnergy()._value


@pytest.mark.parametrize(("name", "face"), [("naphthalene", "001"), ("dmso", "11-1")])
def test_coulomb_work_is_that_of_opening_a_gap_under_pme(request, name, face):
    crystal, molecule = request.getfixturevalue(name)
    [(cut, *_)] = kb.list_cuts(crystal, molecule, [face]).values()
    _, system, positions = kb.build_crystal(crystal, molecule, face=cut, cutoff=0.8, thickness=2.5)
    box = np.array([row._value for row in system.getDefaultPeriodicBoxVectors()])
    work = ewald(system, positions, box + np.diag([0, 0, 3])) - ewald(system, positions, box)
    assert cut.coulomb + cut.coulomb_tail == pytest.approx(1.660539 * work / (2 * box[0, 0] * box[1, 1]), abs=0.05)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.floats(0.3, 2.4), st.floats(0.6, 1.6), st.floats(0.6, 1.8))
def test_total_depends_neither_on_the_cutoffs_nor_on_alpha(dmso, alpha, coulomb_cutoff, lj_cutoff):
    usual = kb.list_cuts(*dmso, ["011"])[0, 1, 1]
    other = kb.list_cuts(*dmso, ["011"], alpha=alpha, coulomb_cutoff=coulomb_cutoff, lj_cutoff=lj_cutoff)[0, 1, 1]
    assert [cut.total for cut in other] == pytest.approx([cut.total for cut in usual], abs=0.005)


def test_rounding_errors_of_the_charges_do_not_matter(dmso):
    crystal, molecule = dmso
    system = copy.deepcopy(molecule.system)
    charge, *rest = nonbonded(system).getParticleParameters(0)
    nonbonded(system).setParticleParameters(0, charge._value + 1e-4, *rest)
    found = [
        kb.list_cuts(crystal, each, ["001"])[0, 0, 1][0]
        for each in (molecule, dataclasses.replace(molecule, system=system))
    ]
    assert found[0].total == pytest.approx(found[1].total, abs=0.05)


def test_rock_salt_has_madelungs_energy_and_its_exact_surface_energy(tmp_path):
    crystal, bare = salt.rock_salt(tmp_path), [salt.ion("Na", 1, 0.3, 0), salt.ion("Cl", -1, 0.3, 0)]
    with pytest.warns(kb.KBWarning, match=r"\(111\): the slab is polar.*the shapes lack these faces"):
        result = kb.static_surfaces(crystal, bare, ["100", "111"])
    assert result.lattice_energy == pytest.approx(-salt.MADELUNG * 138.935458 / salt.SPACING, rel=1e-5)
    assert result.formula_unit == "ClNa"
    assert result.cuts[1, 0, 0][0].total == pytest.approx(salt.coulomb_work_of_100(), rel=1e-3)
    # The slice is one chequerboard, whose Madelung constant is 1.6155426.
    expected = -(salt.MADELUNG - 1.6155426) * 138.935458 / salt.SPACING
    assert result.attachment_energies[1, 0, 0] == pytest.approx(expected, rel=1e-3)
    assert result.wulff.faces == result.growth.faces == ((1, 0, 0),)


def test_fcc_with_nearest_neighbours_has_attachment_energies_of_3_4_and_5(tmp_path):
    """Those of r⁻¹² are nearly of nearest neighbours alone, and are held to a direct sum as well."""
    text = cif_text((5.3, 5.3, 5.3, 90, 90, 90), [("Ar1", 0, 0, 0)], "_symmetry_space_group_name_H-M 'F m -3 m'")
    sigma, epsilon, faces = 4.0, 1e-12, [(1, 1, 1), (1, 0, 0), (1, 1, 0)]
    result = kb.static_surfaces(read_cif(tmp_path, text), salt.ion("Ar", 0, sigma, epsilon), faces)
    found = np.array([result.attachment_energies[face] for face in faces])
    assert 3 * found / found[0] == pytest.approx([3, 4, 5], rel=0.02)
    sites = np.array([n for n in itertools.product(range(-12, 13), repeat=3) if sum(n) % 2 == 0 and any(n)])
    x = (sigma / (0.265 * np.linalg.norm(sites, axis=1))) ** 6
    assert found == pytest.approx([2 * epsilon * (x * x - x) @ (sites @ face != 0) for face in faces], rel=1e-4)


def test_lattice_and_attachment_energies_are_direct_sums_over_whole_molecules(naphthalene):
    crystal, molecule = naphthalene
    result = kb.static_surfaces(crystal, molecule, ["001"])
    unit = match_crystal(crystal, molecule).crystal
    q, sigma, epsilon = parameters(molecule.system)
    q, sigma, epsilon = q - q.mean(), np.add.outer(sigma, sigma) / 2, np.sqrt(np.outer(epsilon, epsilon))
    home, reach, energies, layers = unit.molecules[0], 4.0, [], []
    for shift, other in itertools.product(np.indices((17, 17, 17)).reshape(3, -1).T - 8, unit.molecules):
        apart = other.centre + shift @ unit.box - home.centre
        if 0 < np.linalg.norm(apart) < reach:
            r = cdist(home.positions, other.positions + shift @ unit.box)
            x = (sigma / r) ** 6
            energies.append(np.sum(4 * epsilon * (x * x - x) + 138.935458 * np.outer(q, q) / r) / 2)
            layers.append(round(np.linalg.solve(unit.box.T, apart)[2]))
    beyond = -2 * np.pi / 3 * np.sum(4 * epsilon * sigma**6) * 2 / unit.volume / reach**3
    assert result.lattice_energy == pytest.approx(sum(energies) + beyond, abs=0.02)
    assert result.attachment_energies[0, 0, 1] == pytest.approx(
        np.dot(energies, np.array(layers) != 0) + beyond, abs=0.03
    )


def test_a_compressed_crystal_is_said_to_repel(naphthalene):
    crystal, molecule = naphthalene
    with pytest.warns(kb.KBWarning, match="negative.*Atoms are too close"):
        result = kb.static_surfaces(crystal.with_box(0.85 * crystal.box), molecule, ["001"])
    assert "lattice energy is positive" in str(result) and result.wulff is None


@pytest.mark.slow
def test_default_faces_reach_beyond_the_bfdh_rule_and_a_supercell_changes_nothing(data):
    crystal = real_crystal(data, "urea")
    result = kb.static_surfaces(crystal)
    assert result.smiles == ("NC(N)=O",) and "Sage" in result.force_field
    assert {(1, 1, 0), (0, 0, 1)} <= set(result.growth.faces)
    assert set(result.wulff.faces) > set(result.bfdh.faces) - {(1, 0, 1)}
    double = kb.static_surfaces(crystal.supercell((1, 1, 2)), faces=["110"])
    assert double.lattice_energy == pytest.approx(result.lattice_energy, rel=1e-4)
    assert double.cuts[1, 1, 0][0].total == pytest.approx(result.cuts[1, 1, 0][0].total, rel=1e-4)


def test_a_shape_is_saved_as_closed_meshes_and_as_faces(tmp_path):
    shape = kb.bfdh_shape(kb.read_crystal("benzene"))
    for name in ("shape.obj", "shape.STL", "shape.cif"):
        shape.save(tmp_path / name, size=2)
    rows = [line.split() for line in (tmp_path / "shape.obj").read_text().splitlines()]
    corners = np.array([row[1:] for row in rows if row[0] == "v"], dtype=float)
    loops = [[int(k) for k in row[1:]] for row in rows if row[0] == "f"]
    edges = [(loop[k - 1], loop[k]) for loop in loops for k in range(len(loop))]
    assert sorted(edges) == sorted((b, a) for a, b in set(edges)) and ConvexHull(corners).volume == pytest.approx(8)

    rows = [line.split() for line in (tmp_path / "shape.STL").read_text().splitlines()]
    triangles = np.array([row[1:] for row in rows if row[0] == "vertex"], dtype=float).reshape(-1, 3, 3)
    assert np.linalg.det(triangles).sum() / 6 == pytest.approx(8)

    block = gemmi.cif.read(str(tmp_path / "shape.cif")).sole_block()
    table = np.array(
        [list(row) for row in block.find("_exptl_crystal_face_", ["index_h", "index_k", "index_l", "perp_dist"])],
        dtype=float,
    )
    normals = table[:, :3] @ np.linalg.inv(kb.read_crystal("benzene").box).T
    assert (corners @ normals.T).max(axis=0) / np.linalg.norm(normals, axis=1) == pytest.approx(table[:, 3], rel=1e-5)

    (tmp_path / "structure.cif").write_text(cif_text((5, 5, 5, 90, 90, 90), [("Ar", 0, 0, 0)]))
    for name, message in (("shape.png", "must end in"), ("structure.cif", "holds a structure")):
        with pytest.raises(kb.InputError, match=message):
            shape.save(tmp_path / name)
