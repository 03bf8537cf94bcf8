import copy
import dataclasses

import numpy as np
import openmm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmm import app
from support import layouts
from support.ghosts import BOX, PME, POSITIONS, build, changes, difference, parts_by_hand

from openmm_kb import EnergyGap, InputError, KBWarning, UnsupportedForceError, ghost_system, with_wolf
from openmm_kb.builders.builtin import _charmm
from openmm_kb.core.read_pair_model import read_pair_model

PLAIN, TABLES = ("xml", 2, False), ("xml", 2, True)
LAYOUTS = [
    PLAIN,
    TABLES,
    *(("gromacs", rule, nbfix) for rule in (1, 2, 3) for nbfix in (False, True)),
    *(("parmed", 2, False), ("parmed", 2, True), ("parmed", 3, False), ("amber", 2, False), ("amber", 2, True)),
]


def parts(ground, ghost, positions=POSITIONS, box=BOX, platform="Reference", **options):
    return np.array(dataclasses.astuple(EnergyGap(ground, ghost, platform=platform, **options).compute(positions, box)))


def standard(system):
    return next(force for force in system.getForces() if isinstance(force, openmm.NonbondedForce))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return build(PLAIN, tmp_path_factory.mktemp("plain"), **PME)


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_the_gap_is_that_of_two_separately_built_systems(layout, tmp_path):
    ground, excited = solution = build(layout, tmp_path, **PME)
    expected = parts_by_hand(solution, build(layout, tmp_path, 1), POSITIONS)
    assert np.abs(expected).min() > 0.1
    before = openmm.XmlSerializer.serialize(ground)
    tolerance = 1e-5 if layout[0] == "amber" else 1e-6  # a prmtop keeps nine digits
    for ghost in (excited, ghost_system(ground, **changes(gromos=layout[0] == "gromacs"))):
        np.testing.assert_allclose(parts(ground, ghost), expected, rtol=0, atol=tolerance)
    assert openmm.XmlSerializer.serialize(ground) == before


@pytest.mark.parametrize("method", [app.LJPME, app.Ewald, app.CutoffPeriodic, app.CutoffNonPeriodic, app.NoCutoff])
def test_every_long_range_method(method, tmp_path):
    solution = build(PLAIN, tmp_path, **PME | {"nonbondedMethod": method})
    expected = parts_by_hand(solution, build(PLAIN, tmp_path, 1), POSITIONS)
    np.testing.assert_allclose(parts(solution[0], ghost_system(solution[0], **changes())), expected, rtol=0, atol=1e-7)


def test_in_single_precision_and_in_another_box(tmp_path):
    platform = openmm.Platform.getPlatformByName("CPU")
    solution = build(PLAIN, tmp_path, **PME, switchDistance=0.7)
    gap = EnergyGap(*solution, platform=platform)
    split = POSITIONS + np.array([[0, 0, 0]] * 5 + [[2, 0, -1]] * 21) @ (1.05 * BOX)
    probe = layouts.context_of(solution[0], POSITIONS, platform)
    probe.getState(forces=True)  # The CPU platform chooses its grid only now.
    alpha, *grid = standard(solution[0]).getPMEParametersInContext(probe)
    for system in solution:
        standard(system).setPMEParameters(alpha, *grid)
        system.setDefaultPeriodicBoxVectors(*1.05 * BOX)
    expected = parts_by_hand(solution, build(PLAIN, tmp_path, 1), POSITIONS)
    np.testing.assert_allclose(dataclasses.astuple(gap.compute(split, 1.05 * BOX)), expected, rtol=0, atol=0.005)


@pytest.mark.parametrize("only", ["charges", "epsilon", "bonded"])
def test_a_change_stays_in_its_own_part(only, plain):
    ghost = ghost_system(plain[0], [0, 3, 4], **{only: changes()[only]})
    found = parts(plain[0], ghost)
    assert found.sum() == pytest.approx(difference(plain[0], ghost, POSITIONS), abs=1e-8)
    assert list(np.abs(found) > 1e-9) == [only == "charges", only == "epsilon", True]


@pytest.mark.parametrize("layout", [PLAIN, TABLES, ("gromacs", 3, False)], ids=str)
def test_pair_scales_with_their_dispersion_correction(layout, tmp_path):
    ground, _ = build(layout, tmp_path, **PME)
    model, size = read_pair_model(ground), len(POSITIONS)
    kinds = np.ix_(model.types[[0, 2]], model.types[5:])
    c12, c6 = (1.07 * 1.05**12 - 1) * model.c12[kinds], (1.07 * 1.05**6 - 1) * model.c6[kinds]
    links = POSITIONS[[0, 2], None] - POSITIONS[5:]
    r = np.linalg.norm(links - 1.7 * np.round(links / 1.7), axis=2)
    tail = 4 * np.pi / 1.7**3 * size / (size + 1) * (c12 / (9 * 0.8**9) - c6 / (3 * 0.8**3)).sum()  # as OpenMM counts
    expected = (c12 / r**12 - c6 / r**6)[r < 0.8].sum() + tail
    ghost = ghost_system(ground, [0, 2], pair_sigma_scale=1.05, pair_epsilon_scale=1.07)
    assert tail < -0.05
    np.testing.assert_allclose(parts(ground, ghost), [0, expected, 0], rtol=0, atol=1e-5)


def test_the_rest_of_a_molecule_can_count_as_solvent(plain):
    """Atoms 0 and 4 are the dye's only pair that is neither excluded nor 1-4."""
    ghost = ghost_system(plain[0], [0, 1], charges=[0.5, -0.4])
    moved = 138.935458 * (0.5 - 0.3) * -0.2 / np.linalg.norm(POSITIONS[0] - POSITIONS[4])
    found = parts(plain[0], ghost, chromophore=[0, 1, 2]) - parts(plain[0], ghost)
    np.testing.assert_allclose(found, [moved, 0, -moved], rtol=0, atol=1e-6)
    with pytest.raises(InputError, match="atom 1 differs"):
        parts(plain[0], ghost, chromophore=[0])


@given(st.lists(st.integers(0, 25), min_size=1, max_size=8, unique=True), st.floats(0.8, 1.2), st.floats(0.1, 3))
def test_any_atoms_and_the_way_back(plain, atoms, sigma, epsilon):
    ground = copy.deepcopy(plain[0])
    standard(ground).setNonbondedMethod(openmm.NonbondedForce.NoCutoff)
    ghost = ghost_system(ground, atoms, sigma_scale=sigma, epsilon_scale=epsilon, bonded={(0, 1): {"k": 1e5}})
    found, apart = parts(ground, ghost), POSITIONS + 1e3 * np.repeat(np.arange(8), [5] + [3] * 7)[:, None]
    assert found.sum() == pytest.approx(difference(ground, ghost, POSITIONS), abs=1e-7)
    assert found[2] == pytest.approx(difference(ground, ghost, apart), abs=1e-6)
    np.testing.assert_allclose(parts(ghost, ground), -found, rtol=0, atol=1e-7)


def test_virtual_sites_and_rigid_water():
    _, ground, positions = layouts.waters_and_ions(["tip4pew.xml"], "tip4pew")
    charges, by_hand = [0.1, 0.6, 0.6, -1.3], copy.deepcopy(ground)
    for atom, charge in enumerate(charges):
        _, sigma, epsilon = standard(ground).getParticleParameters(atom)
        standard(by_hand).setParticleParameters(atom, charge, sigma * 1.05, epsilon)
    found = parts(ground, ghost_system(ground, range(4), charges=charges, sigma_scale=1.05), positions, None)
    lj = difference(*map(layouts.without_charges, (ground, by_hand)), positions)
    np.testing.assert_allclose(found, [difference(ground, by_hand, positions) - lj, lj, 0], rtol=0, atol=1e-8)


def test_charmm_keeps_its_own_one_four_terms_in_proportion():
    """With σ and ε of every atom scaled, and the molecule with them, its Lennard-Jones energy scales as ε."""
    _, ground, positions = layouts.mixture(1, 2)
    ground = layouts.without_charges(ground)
    for k in reversed(range(ground.getNumForces())):
        force = ground.getForce(k)
        if not isinstance(force, openmm.NonbondedForce) and "LennardJones" not in force.getName():
            ground.removeForce(k)
    assert any(isinstance(force, openmm.CustomBondForce) for force in ground.getForces())
    ghost = ghost_system(ground, range(len(positions)), sigma_scale=1.05, epsilon_scale=1.07)
    first, second = (
        layouts.energy(layouts.context_of(s, x), x) for s, x in ((ground, positions), (ghost, 1.05 * positions))
    )
    assert second == pytest.approx(1.07 * first, rel=1e-10)


def test_charmm36_tables_change_as_the_same_parameters_do_in_a_nonbonded_force():
    topology, folded, positions = layouts.mixture(1, 3, spacing=0.6)
    options = {"atoms": range(7), "charges": np.linspace(-0.3, 0.3, 7), "sigma_scale": 1.05, "epsilon_scale": 1.07}
    tables = _charmm().createSystem(topology)
    found, expected = (parts(each, ghost_system(each, **options), positions, None) for each in (tables, folded))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)
    assert np.abs(found).min() > 0.1


def test_nbfix_pairs_stay_and_are_announced(tmp_path):
    ground, _ = build(TABLES, tmp_path, **PME)
    with pytest.warns(KBWarning, match="NBFIX"):
        model = read_pair_model(ghost_system(ground, [5], epsilon_scale=4))
    depth = model.sigma_epsilon()[1][model.types[5], model.types[[8, 9]]]
    np.testing.assert_allclose(depth, [2 * 0.8, 1.9])


@pytest.mark.parametrize(("mixed", "expected"), [("sqrt(s1*s2)", 0.3 * 1.2), ("(s1+s2)/2", 0.3 * 1.22)])
def test_the_mixing_rule_of_a_single_type(mixed, expected):
    system, force = openmm.System(), openmm.CustomNonbondedForce(f"4*((s/r)^12-(s/r)^6); s={mixed}")
    force.addPerParticleParameter("s")
    for _ in range(2):
        system.addParticle(1)
        force.addParticle([0.3])
    system.addForce(force)
    assert read_pair_model(ghost_system(system, [0], sigma_scale=1.44)).sigma_epsilon()[0][0, 1] == pytest.approx(
        expected
    )


def test_an_atom_can_gain_lennard_jones_terms_unless_it_has_one_four_pairs(plain):
    bare = ghost_system(plain[0], [0, 7], epsilon=0)
    restored = ghost_system(bare, [7], sigma=0.1, epsilon=0.05)
    assert difference(ghost_system(plain[0], [0], epsilon=0), restored, POSITIONS) == pytest.approx(0, abs=1e-9)
    with pytest.raises(InputError, match="give sigma as well"):
        ghost_system(bare, [7], epsilon=0.05)
    with pytest.raises(InputError, match="no 1-4 Lennard-Jones term"):
        ghost_system(bare, [0], sigma=0.35, epsilon=0.4)


def test_a_one_four_pair_with_no_terms_at_all_gains_its_coulomb_term(tmp_path):
    ground = ghost_system(build(TABLES, tmp_path)[0], [3], epsilon=0)  # the atom has no charge either
    exceptions = read_pair_model(ghost_system(ground, [3], charges=0.5)).exceptions
    assert exceptions.charge_products[(exceptions.pairs == [0, 3]).all(axis=1)] == pytest.approx([0.8333 * 0.3 * 0.5])


def test_a_term_in_the_inverse_fourth_power(plain):
    systems = [copy.deepcopy(plain[0]) for _ in range(2)]
    for system, strength in zip(systems, (1e-3, 5e-3), strict=True):
        standard(system).setNonbondedMethod(openmm.NonbondedForce.NoCutoff)
        force = openmm.CustomNonbondedForce("-(a1+a2)/r^4")
        force.addPerParticleParameter("a")
        for atom in range(26):
            force.addParticle([strength if atom == 0 else 1e-3])
        for pair in read_pair_model(plain[0]).exclusions.tolist():
            force.addExclusion(*pair)
        system.addForce(force)
    terms = -4e-3 / np.linalg.norm(POSITIONS[4:] - POSITIONS[0], axis=1) ** 4
    np.testing.assert_allclose(parts(*systems), [0, terms[1:].sum(), terms[0]], rtol=0, atol=1e-9)
    with pytest.raises(UnsupportedForceError, match=r"r\^-4"):
        ghost_system(systems[0], [0], charges=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"atoms": [0]}, "nothing is changed"),
        ({"charges": 0.1}, "atoms must be a list"),
        ({"atoms": [0, 0], "charges": 0.1}, "each once"),
        ({"atoms": [26], "charges": 0.1}, "from 0 to 25"),
        ({"atoms": [0, 1], "charges": [0.1]}, "has 1 values"),
        ({"atoms": [0], "sigma": 0.3, "sigma_scale": 1.1}, "not both"),
        ({"atoms": [0], "sigma": 3 * openmm.unit.kelvin}, "sigma is in kelvin"),
        ({"atoms": [0], "epsilon_scale": -0.07}, "cannot be negative"),
        ({"atoms": range(26), "pair_sigma_scale": 1.1}, "no pairs to scale"),
        ({"bonded": {(0, 2): {"k": 1}}}, "no bond term"),
        ({"bonded": {(0, 1): {"r0": 0.1}}}, "they are: length=0.15, k=200000"),
        ({"bonded": {(0, 1, 2, 3): {"k": 1}}}, "2 torsion terms"),
        ({"bonded": {(0, 1): 0.1}}, "bonded must map"),
    ],
)
def test_bad_changes(plain, options, message):
    with pytest.raises(InputError, match=message):
        ghost_system(plain[0], **options)


def test_what_changes_cannot_express(plain):
    system = copy.deepcopy(plain[0])
    system.addConstraint(0, 1, 0.15)
    with pytest.raises(InputError, match="held by constraints"):
        ghost_system(system, bonded={(0, 1): {"length": 0.16}})
    with pytest.raises(InputError, match="no one factor"):
        ghost_system(layouts.without_charges(system), [0, 3], charges=[0.1, -0.1])
    system.addForce(openmm.GBSAOBCForce())
    with pytest.raises(UnsupportedForceError, match="GBSAOBCForce"):
        ghost_system(system, [0], charges=0.1)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda system: system.addParticle(1), "has 27 atoms"),
        (lambda system: system.setParticleMass(3, 2), "atom 3 has another mass"),
        (lambda system: system.addConstraint(0, 1, 0.15), r"constraint between atoms \[0, 1\]"),
        (lambda system: system.setVirtualSite(2, openmm.TwoParticleAverageSite(0, 1, 0.5, 0.5)), "virtual sites"),
        (lambda system: standard(system).setCutoffDistance(0.7), "differ in their cutoff"),
        (lambda system: standard(system).setUseDispersionCorrection(False), "dispersion correction"),
        (lambda system: standard(system).addException(0, 9, 0, 1, 0), "exclude different pairs"),
        (lambda system: standard(system).addGlobalParameter("scale", 1), "global parameters scale"),
        (lambda system: system.addForce(openmm.GBSAOBCForce()), "GBSAOBCForce"),
    ],
)
def test_a_second_system_that_is_no_state_of_the_first(plain, spoil, message):
    ghost = copy.deepcopy(plain[1])
    spoil(ghost)
    with pytest.raises(InputError, match=message):
        parts(plain[0], ghost)


def test_gaps_that_mean_something_else(plain):
    with pytest.raises(InputError, match="no gap"):
        parts(plain[0], copy.deepcopy(plain[0]))
    with pytest.raises(UnsupportedForceError, match="WolfPairForce"):
        parts(*(with_wolf(system, coulomb_cutoff=0.8, lj_cutoff=0.8) for system in plain))
    with pytest.warns(KBWarning, match=r"net charge by \+0.7"):
        parts(plain[0], ghost_system(plain[0], [0], charges=1))
    restrained = copy.deepcopy(plain[0])
    restrained.addForce(openmm.CustomExternalForce("x"))
    with pytest.warns(KBWarning, match="no counterpart of CustomExternalForce"):
        parts(restrained, plain[1])
