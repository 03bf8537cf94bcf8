"""Mixed Systems against plain ones at their ends, and against finite differences between."""

import copy

import numpy as np
import openmm
import parmed
import pytest
from openmm import app
from support import layouts
from support.layouts import TRICLINIC, context_of, energy, scattered

import openmm_kb as kb
from openmm_kb.builders.assemble import assemble
from openmm_kb.builders.builtin import _charmm
from openmm_kb.builders.templates import Molecule
from openmm_kb.builders.water import water

NB = openmm.NonbondedForce
BOX = np.diag([1.9, 2.0, 2.1])
RULES = ["linear", "nonlinear", "trigonometric", "error-function", "polynomial"]


def nonbonded(system):
    return next(force for force in system.getForces() if isinstance(force, NB))


def periodic(system, box=BOX, method=NB.PME):
    system.setDefaultPeriodicBoxVectors(*box)
    for force in system.getForces():
        if isinstance(force, NB):
            force.setNonbondedMethod(method)
            force.setUseDispersionCorrection(True)
            force.setPMEParameters(4.5, 20, 20, 20)
        elif isinstance(force, openmm.CustomNonbondedForce):
            force.setNonbondedMethod(force.CutoffPeriodic)
            force.setUseLongRangeCorrection(True)
        else:
            continue
        force.setCutoffDistance(0.9)
        force.setUseSwitchingFunction(True)
        force.setSwitchingDistance(0.7)
    return system


def tri(rule, nbfix, folder, copies=6):
    (folder / "tri.top").write_text(layouts.gromacs_top(rule, nbfix, copies))
    return app.GromacsTopFile(str(folder / "tri.top")).createSystem()


def at(mixed, context, lam):
    mixed.set_lambda(context, lam)
    return context.getState(energy=True).getPotentialEnergy()._value


def assert_derivatives(mixed, context, points=(0.1, 0.35, 0.6, 0.9), step=1e-4, tolerance=1e-4):
    """∂U/∂λ, and the energies that MBAR gets, against the Context's own energies."""
    mixed.set_lambda(context, 0.47)
    before, row = dict(context.getParameters()), mixed._path.observe(context)[None]
    assert dict(context.getParameters()) == before
    for lam in points:
        slope = (at(mixed, context, lam + step) - at(mixed, context, lam - step)) / (2 * step)
        assert sum(mixed.derivatives(context, lam).values()) == pytest.approx(slope, rel=tolerance, abs=10 * tolerance)
        change = (mixed._path.energies(lam, row) - mixed._path.energies(0.5, row)).item()
        assert change == pytest.approx(at(mixed, context, lam) - at(mixed, context, 0.5), rel=1e-4, abs=10 * tolerance)


def assert_couples(system, positions, atoms):
    """At λ = 1 the System itself; at 0 no energy depends on where the solute is; and the right slope between."""
    before = openmm.XmlSerializer.serialize(system)
    mixed = kb.mix_solutes(system, positions, b=atoms)
    assert openmm.XmlSerializer.serialize(system) == before
    context, plain = context_of(mixed.system, positions), context_of(system, positions)
    assert at(mixed, context, 1) == pytest.approx(energy(plain, positions), abs=2e-3)
    forces = [each.getState(forces=True).getForces(asNumpy=True)._value for each in (context, plain)]
    np.testing.assert_allclose(*forces, atol=1e-3)
    assert_derivatives(mixed, context)
    absent, moved = at(mixed, context, 0), positions.copy()
    moved[atoms] += positions[atoms[-1] + 1] - positions[atoms[0]] + [0.05, 0.02, 0]  # onto a solvent molecule
    assert energy(context, moved) == pytest.approx(absent, abs=1e-6)
    assert abs(at(mixed, context, 0.5) - absent) > 1
    assert_derivatives(mixed, context, points=(0.01, 0.3, 0.6))


@pytest.mark.parametrize(("rule", "nbfix"), [(1, False), (2, False), (3, False), (1, True), (2, True), (3, True)])
def test_gromacs_layouts(rule, nbfix, tmp_path):
    assert_couples(periodic(tri(rule, nbfix, tmp_path)), scattered([layouts.TRI] * 6, spacing=0.45), [3, 4, 5])


@pytest.mark.parametrize("nbfix", [False, True])
def test_amber_layouts(nbfix, data, tmp_path):
    one = parmed.load_file(str(data / "molecules/dmso.prmtop"), str(data / "molecules/dmso.inpcrd"))
    three = one * 3
    if nbfix:
        parmed.tools.changeLJPair(three, "@1", "@2", 3.0, 0.9).execute()
    three.write_parm(str(tmp_path / "three.prmtop"))
    system = periodic(app.AmberPrmtopFile(str(tmp_path / "three.prmtop")).createSystem())
    assert_couples(system, scattered([one.coordinates / 10] * 3, spacing=0.6), list(range(10)))


def test_charmm_tables_with_pairs_beyond_1_4():
    topology, _, positions = layouts.mixture(1, 2)
    system = periodic(_charmm().createSystem(topology))
    for force in system.getForces():
        if hasattr(force, "setSwitchingDistance"):
            force.setSwitchingDistance(0.8)  # beyond the solute's own size
    assert_couples(system, positions, list(range(15)))


def test_virtual_sites():
    _, system, positions = layouts.waters_and_ions(["tip4pew.xml"], "tip4pew")
    assert_couples(periodic(system), positions, [0, 1, 2, 3])


@pytest.mark.parametrize("method", [NB.NoCutoff, NB.CutoffPeriodic, NB.Ewald])
def test_other_electrostatics(method, tmp_path):
    system = tri(2, False, tmp_path)
    system = system if method == NB.NoCutoff else periodic(system, method=method)
    assert_couples(system, scattered([layouts.TRI] * 6, spacing=0.45), [0, 1, 2])


def test_a_term_in_the_fourth_power(tmp_path):
    table = {("X", "X"): (2e-3, 1e-3, 1e-6), ("X", "H"): (1e-3, 0, 1e-8), ("H", "H"): (0, 0, 1e-9)}  # artificial
    system = kb.with_clp(periodic(tri(2, False, tmp_path)), table, list("XXH") * 6)
    positions = scattered([layouts.TRI] * 6, spacing=0.45)
    assert_couples(system, positions, [0, 1, 2])
    mixed = kb.mix_solutes(system, positions, b=[0, 1, 2], soft_core=False, mixing="polynomial")
    context = context_of(mixed.system, positions)
    assert at(mixed, context, 1) == pytest.approx(energy(context_of(system, positions), positions), abs=2e-3)
    assert_derivatives(mixed, context)


@pytest.fixture(scope="module")
def two(data):
    """Methanol, DMSO and waters: the molecules, and positions of each."""
    a, b = (kb.load_molecule(data / f"molecules/{name}.prmtop") for name in ("methanol", "dmso"))
    positions = scattered([a.positions, b.positions, *[water().positions] * 6], spacing=0.55)
    return a, b, np.split(positions, [6, 16])


def solution(*solutes, box=BOX):
    system = assemble([*((each, 1) for each in solutes), (water(), 6)], None)[1]
    return system if box is None else periodic(system, box)


@pytest.mark.parametrize("soft_core", [True, False])
@pytest.mark.parametrize("mixing", RULES)
def test_one_molecule_into_another(two, mixing, soft_core):
    a, b, parts = two
    mixed = kb.mix_solutes(solution(a, b), np.vstack(parts), range(6), range(6, 16), mixing=mixing, soft_core=soft_core)
    first, second, solvent = np.split(mixed.positions, [6, 16])
    assert first.mean(axis=0) == pytest.approx(second.mean(axis=0))
    context = context_of(mixed.system, mixed.positions)
    for lam, (present, here), (absent, there) in ((0, (a, first), (b, second)), (1, (b, second), (a, first))):
        dissolved = energy(context_of(solution(present), x := np.vstack([here, solvent])), x)
        # OpenMM's dispersion correction has a factor N/(N + 1), and N differs here.
        assert at(mixed, context, lam) == pytest.approx(
            dissolved + energy(context_of(absent.system, there), there), abs=0.01
        )
    assert_derivatives(mixed, context)
    assert len(mixed.problems) == (0 if soft_core else {"polynomial": 0, "nonlinear": 1}.get(mixing, 2))


def test_plain_mixing_is_equation_12(two):
    a, _, parts = two
    mixed = kb.mix_solutes(solution(a, box=None), np.vstack(parts[::2]), range(6), soft_core=False, mixing="polynomial")
    context = context_of(mixed.system, mixed.positions)
    f = kb.mixing_rule("polynomial").value(0.4)
    with_a = energy(context_of(solution(a, box=None), mixed.positions), mixed.positions)
    without = energy(context_of(solution(box=None), parts[2]), parts[2]) + energy(
        context_of(a.system, parts[0]), parts[0]
    )
    assert at(mixed, context, 0.4) == pytest.approx((1 - f) * with_a + f * without, abs=1e-6)


def changed(molecule):
    """Other charges, sizes, bonds, torsions and 1-4 terms."""
    system = copy.deepcopy(molecule.system)
    for force in system.getForces():
        if isinstance(force, NB):
            for atom in range(force.getNumParticles()):
                charge, sigma, epsilon = force.getParticleParameters(atom)
                force.setParticleParameters(atom, 0.8 * charge, 1.05 * sigma, 1.07 * epsilon)
            for k in range(force.getNumExceptions()):
                i, j, product, sigma, epsilon = force.getExceptionParameters(k)
                force.setExceptionParameters(k, i, j, 0.64 * product, sigma, epsilon)
        elif isinstance(force, openmm.HarmonicAngleForce):
            *atoms, angle, stiffness = force.getAngleParameters(0)
            force.setAngleParameters(0, *atoms, 1.05 * angle, 2 * stiffness)
    return Molecule("NEW", molecule.topology, system, molecule.positions)


@pytest.mark.parametrize("soft_core", [True, False])
def test_another_force_field_for_the_same_atoms(two, soft_core):
    a, b, parts = two
    systems, positions = [solution(a, each) for each in (b, changed(b))], np.vstack(parts)
    mixed = kb.mix_solutes(systems[0], positions, range(6, 16), systems[1], soft_core=soft_core)
    context, alone = context_of(mixed.system, positions), context_of(mixed.vacuum.system, parts[1])
    for lam, molecule in enumerate((b, changed(b))):
        assert at(mixed, context, lam) == pytest.approx(
            energy(context_of(systems[lam], positions), positions), abs=1e-3
        )
        in_vacuum = energy(context_of(molecule.system, parts[1]), parts[1])
        assert at(mixed.vacuum, alone, lam) == pytest.approx(in_vacuum, abs=1e-6)
    assert mixed.vacuum.system.getNumConstraints() == 6 and not mixed.problems
    assert_derivatives(mixed, context)
    assert_derivatives(mixed.vacuum, alone)


@pytest.mark.parametrize("same_atoms", [False, True])
def test_every_platform(two, platform, same_atoms):
    a, b, parts = two
    other = solution(changed(a), b) if same_atoms else range(6, 16)
    mixed = kb.mix_solutes(solution(a, b), np.vstack(parts), range(6), other, soft_core=not same_atoms)
    contexts = [context_of(mixed.system, mixed.positions, each) for each in (platform, layouts.REFERENCE)]
    for lam in (0.1, 0.5, 0.9):
        assert at(mixed, contexts[0], lam) == pytest.approx(at(mixed, contexts[1], lam), abs=0.02)
        found, exact = (each.getState(forces=True).getForces(asNumpy=True)._value for each in contexts)
        np.testing.assert_allclose(found, exact, rtol=1e-3, atol=0.1)
        found, exact = (mixed.derivatives(each, lam) for each in contexts)
        assert found == pytest.approx(exact, rel=1e-3, abs=0.1)


def test_a_triclinic_box_and_split_molecules(two):
    a, b, parts = two
    system = solution(a, b, box=TRICLINIC)
    split = np.vstack(parts)
    split[:16] += np.random.default_rng(0).integers(-1, 2, (16, 3)) @ TRICLINIC
    mixed = kb.mix_solutes(system, split, b=range(6, 16))
    cpu = openmm.Platform.getPlatformByName("CPU")
    context = context_of(mixed.system, mixed.positions, cpu)
    assert at(mixed, context, 1) == pytest.approx(
        energy(context_of(system, np.vstack(parts), cpu), np.vstack(parts)), abs=0.02
    )
    assert_derivatives(mixed, context, step=0.01, tolerance=0.01)


def test_net_charge(two):
    a, b, parts = two
    system, positions = solution(a, b), np.vstack(parts)

    def charge(atom, more):
        own, *rest = nonbonded(system).getParticleParameters(atom)
        nonbonded(system).setParticleParameters(atom, own._value + more, *rest)

    charge(0, 3e-4)
    assert kb.mix_solutes(system, positions, b=range(6)).problems == ()
    charge(0, 1)
    with pytest.raises(kb.InputError, match=r"net charge would change from \+0.000 e to \+1.000 e"):
        kb.mix_solutes(system, positions, b=range(6))
    charge(6, 1)
    mixed = kb.mix_solutes(system, positions, range(6), range(6, 16))
    assert_derivatives(mixed, context_of(mixed.system, mixed.positions))


def test_refusals(two):
    a, b, parts = two
    system, positions = solution(a, b), np.vstack(parts)

    def refused(match, *solutes, of=system, **options):
        with pytest.raises(kb.InputError, match=match):
            kb.mix_solutes(of, positions, *solutes, **options)

    def edited(edit):
        edit(other := copy.deepcopy(system))
        return other

    refused("give the atoms of a solute")
    refused("two different molecules", range(6), range(6))
    refused("one whole molecule", range(5))
    refused("one whole molecule", range(16))
    refused("from 0 to 33", [99])
    refused("atom indices", "MOL")
    refused("True or False", range(6), soft_core=kb.SoftCore())
    refused("a lists the solute", None, system)
    refused("already comes from", range(6), of=kb.mix_solutes(system, positions, range(6)).system)
    refused("LJPME", range(6), of=edited(lambda s: nonbonded(s).setNonbondedMethod(NB.LJPME)))
    refused("global parameters", range(6), of=edited(lambda s: nonbonded(s).addGlobalParameter("scale", 1)))
    refused("with other molecules", range(6), of=edited(lambda s: nonbonded(s).addException(0, 20, 0, 1, 0)))
    refused("GBSAOBCForce", range(6), of=edited(lambda s: s.addForce(openmm.GBSAOBCForce())))
    wall = openmm.CustomExternalForce("x^2")
    wall.addParticle(7)
    refused("restrained", range(6), range(6, 16), of=edited(lambda s: s.addForce(copy.deepcopy(wall))))
    refused("not lie wholly within", range(6), edited(lambda s: s.addForce(copy.deepcopy(wall))))
    refused("terms of the solvent", range(6), solution(a, changed(b)))
    refused("other constraints", range(6), edited(lambda s: s.setConstraintParameters(0, 0, 2, 0.2)))
    refused("another cutoff", range(6), edited(lambda s: nonbonded(s).setCutoffDistance(0.8)))
    mixed = kb.mix_solutes(system, positions, range(6))
    with pytest.raises(kb.InputError, match="from 0 to 1"):
        mixed.set_lambda(context_of(mixed.system, positions), 1.1)
    with pytest.raises(kb.InputError, match="not a Context of a mixed System"):
        mixed.set_lambda(context_of(system, positions), 1)
