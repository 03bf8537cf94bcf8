import copy
import itertools

import numpy as np
import openmm
import parmed
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmm import app, unit
from support import layouts
from support.layouts import TRICLINIC, beads, context_of, isolated_pair_energy, mixture, scattered

import openmm_kb
from openmm_kb import InputError, PairEnergies, UnsupportedForceError

FAR = 138.94 / 3e4 * 2  # what two unit charges still feel when "apart"


def assert_as_openmm(system, positions, tolerance=1e-5, most=12):
    pairs = PairEnergies(system, cutoff=50).compute(positions, None)
    full, uncharged = context_of(system, positions), context_of(layouts.without_charges(system), positions)
    n = len(full.getMolecules())
    assert list(zip(pairs.i, pairs.j, strict=True)) == list(itertools.combinations(range(n), 2))
    assert np.abs(pairs.lj).max() > 0.05 and np.abs(pairs.coulomb).max() > 0.05
    for k in np.argsort(-np.abs(pairs.total))[:most]:
        i, j = pairs.i[k], pairs.j[k]
        assert pairs.total[k] == pytest.approx(isolated_pair_energy(full, positions, i, j), abs=tolerance, rel=1e-8)
        assert pairs.lj[k] == pytest.approx(isolated_pair_energy(uncharged, positions, i, j), abs=1e-5, rel=1e-8)
    np.testing.assert_allclose(pairs.lj + pairs.coulomb, pairs.total)


def test_charmm_xml():
    topology, _, positions = mixture()
    assert_as_openmm(app.ForceField("charmm36.xml").createSystem(topology), positions)


@pytest.mark.parametrize(
    ("files", "model"),
    [
        (["charmm36.xml", "charmm36/water.xml"], "tip3p"),  # NBFIX between Na and Cl
        (["amber14-all.xml", "amber14/tip4pew.xml"], "tip4pew"),
        (["tip5p.xml"], "tip5p"),
    ],
)
def test_ions_constraints_and_virtual_sites(files, model):
    _, system, positions = layouts.waters_and_ions(files, model)
    assert_as_openmm(system, positions, FAR)


@pytest.mark.parametrize("reader", ["openmm", "parmed"])
@pytest.mark.parametrize(("rule", "nbfix"), [(1, False), (2, False), (3, False), (1, True), (2, True), (3, True)])
def test_gromacs_rules(tmp_path, rule, nbfix, reader):
    if reader == "parmed" and (rule == 1 or (rule == 3 and nbfix)):
        pytest.skip("ParmEd does not build this layout")
    system = layouts.gromacs_system(tmp_path, reader, rule, nbfix)
    assert_as_openmm(system, scattered([layouts.TRI] * 6, spacing=0.45))


@pytest.mark.parametrize("nbfix", [False, True])
def test_amber_prmtop_and_parmed(data, tmp_path, nbfix):
    one = parmed.load_file(str(data / "molecules/dmso.prmtop"), str(data / "molecules/dmso.inpcrd"))
    four = one * 4
    if nbfix:
        parmed.tools.changeLJPair(four, "@1", "@2", 3.0, 0.9).execute()
    four.write_parm(str(tmp_path / "four.prmtop"))
    positions = scattered([one.coordinates / 10] * 4, spacing=0.6)
    for system in (app.AmberPrmtopFile(str(tmp_path / "four.prmtop")).createSystem(), four.createSystem()):
        assert any(isinstance(force, openmm.CustomNonbondedForce) for force in system.getForces()) == nbfix
        assert_as_openmm(system, positions, 1e-4)


def test_protein_among_waters():
    pdb = app.PDBFile(str(layouts.OPENMM_DATA / "test.pdb"))
    modeller = app.Modeller(pdb.topology, pdb.positions)
    modeller.delete([r for r in pdb.topology.residues() if r.name in ("HOH", "Cl", "CL")][40:])
    system = app.ForceField("amber14-all.xml", "amber14/tip3p.xml").createSystem(modeller.topology)
    assert_as_openmm(system, np.array(modeller.positions.value_in_unit(unit.nanometer)), 2 * FAR, most=4)


def brute_force(system, positions, box, cutoff):
    """Every image in turn, from whole molecules and the NonbondedForce's own numbers."""
    force = next(f for f in system.getForces() if isinstance(f, openmm.NonbondedForce))
    q, sigma, epsilon = np.array([[x._value for x in force.getParticleParameters(k)] for k in range(len(positions))]).T
    mass = np.array([system.getParticleMass(k)._value for k in range(len(positions))])
    molecules = sorted(map(list, context_of(system, positions).getMolecules()), key=min)
    centres = [mass[m] @ positions[m] / mass[m].sum() for m in molecules]
    images = np.array(list(itertools.product(range(-3, 4), repeat=3))) @ box
    found = []
    for (i, a), (j, b) in itertools.combinations(enumerate(molecules), 2):
        distances = np.linalg.norm(centres[j] + images - centres[i], axis=1)
        if distances.min() < cutoff:
            r = np.linalg.norm(positions[a, None] - positions[b] - images[distances.argmin()], axis=2)
            x = (np.add.outer(sigma[a], sigma[b]) / 2 / r) ** 6
            u = 4 * np.sqrt(np.outer(epsilon[a], epsilon[b])) * (x * x - x) + 138.935457644 * np.outer(q[a], q[b]) / r
            found.append((i, j, distances.min(), u.sum()))
    return np.array(found)


@pytest.mark.parametrize(("scale", "cutoff", "used"), [(1, None, 1.3), (1.3, None, 1.5), (1, 0.75, 0.75)])
def test_triclinic_split_molecules(scale, cutoff, used):
    _, system, positions = mixture(30, 34, TRICLINIC, spacing=0.66)
    box = scale * TRICLINIC
    split = positions + np.random.default_rng(1).integers(-2, 3, positions.shape) @ box
    pairs = PairEnergies(system, cutoff=cutoff).compute(split * 10 * unit.angstrom, box * unit.nanometer)
    expected = brute_force(system, positions, box, used)
    np.testing.assert_allclose(np.column_stack([pairs.i, pairs.j, pairs.distance, pairs.total]), expected, 1e-7, 1e-7)


def test_interleaved_and_massless_atoms():
    _, system = beads(6, charges=[0.4, -0.3, 0.2, 0.3, -0.4, -0.2], masses=[10, 0, 0, 20, 30, 0], epsilon=1)
    for a, b in ((0, 4), (1, 3), (2, 5)):
        system.getForce(0).addException(a, b, 0, 1, 0)
    positions = np.array([[0, 0, 0], [0.5, 0, 0], [0, 0.6, 0], [0.5, 0, 0.1], [0, 0, 0.2], [0, 0.8, 0]])
    pairs = PairEnergies(system).compute(positions, None)
    centres = np.array([[0, 0, 0.15], [0.5, 0, 0.1], [0, 0.7, 0]])
    np.testing.assert_allclose(pairs.distance, np.linalg.norm(centres[pairs.i] - centres[pairs.j], axis=1))
    context = context_of(system, positions)
    apart = positions + 1e4 * np.array([0, 1, 2, 1, 0, 2])[:, None]
    assert pairs.total.sum() == pytest.approx(layouts.energy(context, positions) - layouts.energy(context, apart))


def test_exceptions_between_molecules_and_restraints():
    _, system, positions = mixture(0, 4, spacing=0.45)
    force = next(f for f in system.getForces() if isinstance(f, openmm.NonbondedForce))
    force.addException(8, 1, 0.3, 0.3, 0.5)
    force.addException(2, 19, 0, 1, 0)
    assert_as_openmm(system, positions, 2 * FAR)
    before = PairEnergies(system).compute(positions, None)
    restraint = openmm.HarmonicBondForce()
    restraint.addBond(0, 12, 0.5, 100)
    system.addForce(restraint)
    np.testing.assert_array_equal(PairEnergies(system).compute(positions, None).total, before.total)


def test_parameter_offsets():
    _, system = beads(2, charges=[1, -1], epsilon=0)
    system.getForce(0).addGlobalParameter("scale", 0.5)
    system.getForce(0).addParticleParameterOffset("scale", 0, -1, 0, 0)
    positions = [[0, 0, 0], [1, 0, 0]]
    assert PairEnergies(system).compute(positions, None).total == pytest.approx([-138.935458 / 2])
    assert PairEnergies(system, parameters={"scale": 0}).compute(positions, None).total == pytest.approx([-138.935458])


@given(st.integers(0, 10**6), st.floats(-30, -0.01), st.booleans())
def test_screening_loses_no_pair(seed, limit, ions):
    random = np.random.default_rng(seed)
    if ions:
        system, positions = beads(27, random.normal(0, 0.3, 27))[1], scattered([np.zeros((1, 3))] * 27, seed, 0.4)
    else:
        _, system, positions = mixture(int(seed % 2) * 6, 21, seed=seed, spacing=0.45)
    energies = PairEnergies(system)
    selected = random.random(len(energies._sums.molecules)) < 0.9
    full, fast = energies.compute(positions, TRICLINIC), energies._sums.below(positions, TRICLINIC, limit, selected)
    keep = (full.total < limit) & selected[full.i] & selected[full.j]
    np.testing.assert_array_equal([fast.i, fast.j], [full.i[keep], full.j[keep]])
    np.testing.assert_allclose(fast.total, full.total[keep], rtol=1e-10)


def custom(expression):
    _, system = beads(2, charges=[0.2, -0.2])
    force = openmm.CustomNonbondedForce(expression)
    force.addPerParticleParameter("s")
    force.addGlobalParameter("lambda", 0.5)
    force.addParticle([0.3])
    force.addParticle([0.4])
    system.addForce(force)
    return system


@pytest.mark.parametrize(
    "expression",
    [
        "lambda*4*x*(x-1); x=(sig/r)^6; sig=sqrt(s1*s2)",
        "-r^-6*1e-3*max(s1,s2)+2.5E-6/sqrt(r^24)",
        "(1-(0.5*(s1+s2)/r)^6)^2-1;",
    ],
)
def test_any_spelling_of_lennard_jones(expression):
    assert_as_openmm(custom(expression), np.array([[0, 0, 0], [0.4, 0.1, 0]]), FAR)


@pytest.mark.parametrize(
    "expression", ["exp(-r/s1/s2)", "1/r^12-1/r^6+0.1", "1/r^8", "step(1-r)/r^12", "1/(r^6+lambda)", "s1/r^6", "q/r^6"]
)
def test_unknown_expression_is_refused(expression):
    with pytest.raises(UnsupportedForceError, match="CustomNonbondedForce") as error:
        PairEnergies(custom(expression))
    assert expression in str(error.value)


@pytest.mark.parametrize(
    "kind", ["AmoebaMultipoleForce", "AmoebaVdwForce", "DrudeForce", "GBSAOBCForce", "GayBerneForce", "NonbondedForce"]
)
def test_unknown_force_is_refused_by_name(kind):
    _, system = beads(2)
    wrapped = copy.deepcopy(system)
    system.addForce(getattr(openmm, kind)())
    with pytest.raises(UnsupportedForceError, match=kind):
        PairEnergies(system)
    hidden = openmm.CustomCVForce("x")
    hidden.addCollectiveVariable("x", getattr(openmm, kind)())
    wrapped.addForce(hidden)
    with pytest.raises(UnsupportedForceError, match="CustomCVForce"):
        PairEnergies(wrapped)


@pytest.mark.parametrize(
    ("cutoff", "positions", "box", "message"),
    [
        (1.4, [[0, 0, 0], [1, 0, 0]], TRICLINIC, "half the box"),
        (None, [[0, 0, 0]], None, "shape"),
        (None, [[0, 0, 0], [np.nan, 0, 0]], None, "NaN"),
        (None, [[0, 0, 0], [0, 0, 0]], None, "same place"),
        (None, [[0, 0, 0], [1, 0, 0]], TRICLINIC.T, "row vectors"),
        (1 * unit.kelvin, None, None, "kelvin"),
    ],
)
def test_bad_input(cutoff, positions, box, message):
    with pytest.raises(InputError, match=message):
        openmm_kb.PairEnergies(beads(2)[1], cutoff).compute(positions, box)


def test_no_pairs_and_read_only_results():
    pairs = PairEnergies(beads(2)[1]).compute([[0, 0, 0], [1e6, 0, 0]], None)
    assert len(pairs) == len(pairs.total) == 0
    assert not pairs.total.flags.writeable
