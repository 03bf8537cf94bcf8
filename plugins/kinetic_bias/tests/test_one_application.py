"""One application against the reporter's, for each kind of System and each option."""

import numpy as np
import openmm
import openmm_kb_gpu
import pytest
from harness import atom_order, biased, compare_once, dimers, forceless, simulate, velocities
from openmm import app
from support.cleaving import chains, nonbonded
from support.layouts import TRI, TRICLINIC, beads, gromacs_top, mixture, scattered, waters_and_ions
from support.whole_molecules import ARTIFICIAL, LABELS

import openmm_kb


@pytest.fixture(scope="module")
def mixed():
    return mixture(12, 8, spacing=0.68)


def lattice(shape, box, spacing=0.36):
    """Beads of both signs on a shaken lattice."""
    random = np.random.default_rng(2)
    points = np.array(list(np.ndindex(shape)), float)
    positions = (spacing * points if box is None else points / shape @ box) + random.normal(0, 0.02, points.shape)
    return *beads(len(points), random.normal(0, 0.1, len(points)), box=box, epsilon=2.0), positions


def test_against_the_closed_form(platform, precision):
    """Each dimer has g = 15/20; four single beads share the quarter that they lose."""
    simulation = simulate(biased(dimers(), 1, (-25, -15)), platform, precision)
    before = (velocities(simulation) ** 2).sum(axis=1)
    simulation.step(2)
    expected = np.concatenate([0.75 * before[:4], before[4:] + 0.25 * before[:4].sum() / 4])
    np.testing.assert_allclose(
        (velocities(simulation) ** 2).sum(axis=1), expected, 1e-5 if precision == "single" else 1e-11
    )


@pytest.mark.parametrize(
    ("window", "options"),
    [
        ((-4, -2), {}),
        ((None, -2), {"species": ["BZA"]}),
        ((-9, -1.5), {"molecules": range(3, 15), "max_share": None}),
        ((-4, -0.5), {"cutoff": 0.7 * openmm.unit.nanometer, "max_share": 0.01}),
    ],
)
def test_options(mixed, platform, precision, window, options):
    counters = compare_once(mixed, platform, precision, window, **options)
    assert counters.pairs > 2
    assert counters.energy_moved_kj_mol > 0


def test_molecules_broken_by_the_box(platform, precision):
    topology, system, positions = mixture(12, 8, TRICLINIC, spacing=0.68)
    whole = compare_once((topology, system, positions), platform, precision, (-4, -2))
    images = np.random.default_rng(0).integers(-2, 3, positions.shape) @ TRICLINIC
    assert compare_once((topology, system, positions + images), platform, precision, (-4, -2)).pairs == whole.pairs > 2


@pytest.mark.parametrize(
    ("box", "cutoff"),
    [
        (None, 0.5),
        (None, None),
        (np.diag([2.2, 3.7, 4.4]), None),
        (np.array([[2.3, 0, 0], [1.1, 3.7, 0], [-1.1, 1.8, 4.4]]), 0.5),
        (np.array([[2.3, 0, 0], [1.1, 3.7, 0], [-1.1, 1.8, 4.4]]), 1.15),
    ],
)
def test_the_search_finds_every_pair(platform, box, cutoff):
    """Any attraction is in the window, so a missed or doubled pair shows. Long cutoffs overflow the first list."""
    counters = compare_once(
        lattice((6, 10, 12), box), platform, "mixed", (-0.5, -1e-9), cutoff=cutoff, molecules=range(700)
    )
    assert counters.pairs > (8 * 700 if cutoff != 0.5 else 300)


def test_clusters_far_apart(platform):
    topology, system, positions = lattice((6, 10, 12), None)
    positions += np.repeat([[0, 0, 0], [-3e3, 70, 1e4], [5e4, -2e3, -9]], 240, axis=0)
    assert compare_once((topology, system, positions), platform, "double", (-2.5, -2)).pairs > 50


def test_a_pair_list_that_overflows_later_grows(platform):
    topology, system, positions = parts = lattice((6, 10, 12), None)
    window, options = (-0.5, -1e-9), {"molecules": range(700)}
    simulation = simulate(
        biased(forceless((topology, system, 9 * positions)), 1, window, pair_system=system, **options), platform
    )
    simulation.step(2)
    assert openmm_kb_gpu.read_counters(simulation.context).pairs == 0
    simulation.context.setPositions(positions)
    simulation.step(1)
    found, expected = (
        openmm_kb_gpu.read_counters(simulation.context),
        compare_once(parts, platform, "mixed", window, **options),
    )
    assert (found.applied, found.pairs, found.energy_moved_kj_mol) == (2, expected.pairs, expected.energy_moved_kj_mol)


def test_virtual_sites_constraints_and_ions(platform):
    parts = waters_and_ions(("amber14/tip4pew.xml", "amber14/protein.ff14SB.xml"), "tip4pew", 20)
    assert compare_once(parts, platform, "mixed", (-60, -8)).pairs > 2


def test_tables_that_follow_no_mixing_rule(platform, tmp_path):
    (tmp_path / "system.top").write_text(gromacs_top(1, nbfix=True, copies=27))
    top = app.GromacsTopFile(str(tmp_path / "system.top"))
    parts = top.topology, top.createSystem(), scattered([TRI] * 27, spacing=0.4)
    assert compare_once(parts, platform, "mixed", (-20, -5)).pairs > 2


def test_the_polarization_term(platform, precision):
    system, positions = chains()
    topology, labels = beads(len(positions))[0], list(LABELS * 64)
    found = [
        compare_once((topology, openmm_kb.with_clp(system, table, labels), positions), platform, precision, (-9, -5))
        for table in (ARTIFICIAL, {pair: (0, b, c) for pair, (_, b, c) in ARTIFICIAL.items()})
    ]
    assert found[0].pairs > found[1].pairs


def test_exceptions_between_molecules(platform, precision):
    """One gives two chains a strong attraction; another lets two atoms overlap."""
    system, positions = chains()
    nonbonded(system).addException(5, 2, -1.0, 0.2, 0.5)
    nonbonded(system).addException(11, 12, 0, 1, 0)
    positions[12:16] += positions[11] - positions[12]
    assert compare_once((beads(len(positions))[0], system, positions), platform, precision, (None, -30)).pairs > 0


def test_interleaved_atoms_and_massless_molecules(platform):
    """Molecule m is the chain of atoms m, m + 16 and m + 8, across the box's edge. The first has no mass."""
    topology, system = beads(
        24, masses=[0 if k % 8 == 0 else 10 + k for k in range(24)], box=np.eye(3) * 2.4, epsilon=1
    )
    system.addForce(bonds := openmm.HarmonicBondForce())
    links = [(m + first, m + 16) for m in range(8) for first in (0, 8)]
    for a, b in links:
        bonds.addBond(a, b, 0.7, 100)
    nonbonded(system).createExceptionsFromBonds(links, 1, 1)
    positions = np.array([[x, 0.33 * m + 0.002 * m * m, 0.3 * (m > 4)] for x in (2.0, 1.0, 0.3) for m in range(8)])
    assert compare_once((topology, system, positions), platform, "mixed", (-4, -2.3)).pairs > 1


def test_a_molecule_at_rest_receives_nothing(platform, precision):
    speeds = np.ones((8, 3)) * (np.arange(8) != 6)[:, None]
    assert compare_once(dimers(), platform, precision, (-25, -15), speeds).receivers == 3


def test_no_receiver_and_no_pair(platform, capfd):
    assert compare_once(dimers(4, 0), platform, "mixed", (-25, -15)).skipped == 1
    assert "so the bias did nothing" in capfd.readouterr().err
    counters = compare_once(dimers(0, 8), platform, "mixed", (-25, -15))
    assert (counters.applied, counters.pairs, np.isnan(counters.temperature_biased_k)) == (1, 0, True)


def test_easing_is_counted_each_time_and_said_once(platform, capfd):
    simulation = simulate(biased(dimers(), 1, (-25, -15), max_share=0.01), platform)
    simulation.step(4)
    assert openmm_kb_gpu.read_counters(simulation.context).eased == 3
    assert capfd.readouterr().err.count("the damping was eased") == 1


@pytest.mark.parametrize("offset", [-1e-7, 1e-7])
def test_mixed_precision_decides_the_window_in_double(platform, offset):
    assert compare_once(dimers(), platform, "mixed", (-25, -20 + offset)).pairs == 2 * (offset > 0)


def test_results_do_not_depend_on_the_order_of_atoms_or_threads(platform, precision):
    topology, system = beads(720, epsilon=2.0)
    parts = topology, system, lattice((6, 10, 12), None)[2]
    nonbonded(system).setNonbondedMethod(openmm.NonbondedForce.CutoffNonPeriodic)  # with a cutoff, OpenMM reorders
    results, orders = set(), set()
    for run in (parts, *[forceless(parts)] * 3):
        simulation = simulate(biased(run, 1, (-2, -0.1), pair_system=system, molecules=range(500)), platform, precision)
        simulation.step(4)
        results.add((velocities(simulation).tobytes(), openmm_kb_gpu.read_counters(simulation.context)))
        orders.add(tuple(atom_order(simulation)))
    assert (len(results), len(orders)) == (1, 2)
