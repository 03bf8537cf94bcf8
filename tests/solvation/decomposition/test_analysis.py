import itertools

import numpy as np
import openmm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openmm import app, unit
from support import layouts
from support.layouts import TRICLINIC, beads, context_of, energy, mixture
from support.zeroing import standard_force, thirds

from openmm_kb import EnergyDecomposition, InputError, KBWarning
from openmm_kb.core.units import COULOMB

BOX = np.diag([1.85, 1.9, 2.0])


@given(st.integers(0, 10**6), st.sampled_from(["isolated", "cubic", "triclinic"]), st.floats(0.3, 1.29))
def test_pairs_as_by_brute_force(seed, shape, cutoff):
    random = np.random.default_rng(seed)
    box = {"isolated": None, "cubic": 2.6 * np.eye(3), "triclinic": TRICLINIC}[shape]
    charges, positions = random.normal(size=60), random.uniform(-1, 2, (60, 3))
    positions[:5] += 40
    _, system = beads(60, box=box)
    system.removeForce(0)
    system.addForce(force := openmm.CustomNonbondedForce("q1*q2/r"))
    force.addPerParticleParameter("q")
    for charge in charges:
        force.addParticle([charge])
    force.setNonbondedMethod(force.CutoffNonPeriodic if box is None else force.CutoffPeriodic)
    force.setCutoffDistance(cutoff)
    delta = positions[:20, None] - positions[20:]
    if box is not None:
        delta -= (delta @ np.linalg.inv(box)).round() @ box
    images = np.zeros((1, 3)) if box is None else np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ box
    r = np.linalg.norm(delta[:, :, None] + images, axis=3).min(axis=2)
    result = EnergyDecomposition(system, {"a": range(20)}).compute(positions, box)
    assert result.between("a", "other").coulomb == pytest.approx(charges[:20] @ ((r < cutoff) / r) @ charges[20:])


def test_triclinic_pme_is_that_of_the_same_lattice_in_a_rectangular_box():
    """The Reference platform misses pairs in a triclinic box, so it gets two cells, which make a rectangular one."""
    box = np.array([[1.9, 0, 0], [0.95, 1.9, 0], [0, 0, 2.0]])
    _, one, positions = mixture(0, 8, box, spacing=0.9)
    _, two, _ = mixture(0, 16, np.diag([1.9, 3.8, 2.0]))
    for system in (one, two):
        standard_force(system).setUseDispersionCorrection(False)
        standard_force(system).setEwaldErrorTolerance(2e-6)
    doubled = np.vstack([positions, positions + box[1]])
    total = EnergyDecomposition(one, thirds(one)).compute(positions, box).total
    assert total == pytest.approx(energy(context_of(two, doubled), doubled) / 2, abs=2e-3)


def test_two_threads(monkeypatch):
    monkeypatch.setenv("OPENMM_CPU_THREADS", "2")
    _, system, positions = mixture(0, 100, 2.5 * np.eye(3), spacing=0.5)
    result = EnergyDecomposition(system, thirds(system)).compute(positions, 2.5 * np.eye(3))
    assert result.total == pytest.approx(energy(context_of(system, positions), positions), rel=1e-9)


def test_an_ion_has_the_energy_of_its_lattice_in_a_background():
    _, system = beads(2, charges=[1, -2], box=2 * np.eye(3), epsilon=0)
    system.getForce(0).setNonbondedMethod(openmm.NonbondedForce.PME)
    system.getForce(0).setEwaldErrorTolerance(1e-5)
    result = EnergyDecomposition(system, {"a": [0], "b": [1]}).compute([[0, 0, 0], [0.3, 0.4, 0.5]], 2 * np.eye(3))
    wigner = -2.837297479 * COULOMB / (2 * 2)
    assert [result.between(name, name).coulomb for name in "ab"] == pytest.approx([wigner, 4 * wigner], rel=1e-4)


@pytest.mark.parametrize("platform", [None, "Reference"])
def test_global_parameters_offsets_and_another_box(platform):
    _, system, positions = mixture(1, 2, BOX, spacing=0.6)
    force = standard_force(system)
    force.addGlobalParameter("lambda", 0.5)
    force.addParticleParameterOffset("lambda", 1, 0.4, 0.02, 0.3)
    force.addExceptionParameterOffset("lambda", 5, 0.1, 0.0, 0.2)
    force.setReciprocalSpaceForceGroup(3)
    system.addForce(custom := openmm.CustomNonbondedForce("scale*(0.01/r-1e-3/r^6)"))
    custom.addGlobalParameter("scale", 1.0)
    for _ in positions:
        custom.addParticle([])
    system.addForce(openmm.MonteCarloBarostat(1, 300))
    decomposition, context = (
        EnergyDecomposition(system, thirds(system), platform=platform),
        context_of(system, positions),
    )
    context.setPeriodicBoxVectors(*1.1 * BOX)
    for changes in ({}, {"lambda": 1.0, "scale": -2.0}):
        for name, value in changes.items():
            context.setParameter(name, value)
        result = decomposition.compute(positions, 1.1 * BOX, parameters=context.getParameters())
        assert result.total == pytest.approx(energy(context, positions), rel=1e-9)
    assert decomposition.compute(positions, 1.1 * BOX).total != pytest.approx(result.total)
    with pytest.raises(InputError, match="no global parameter 'lamda'"):
        decomposition.compute(positions, BOX, parameters={"lamda": 1})


def test_bonded_terms_go_to_the_species_that_they_join():
    _, system = beads(5, epsilon=0)
    positions = np.array([[0, 0, 0], [0.2, 0, 0], [0.2, 0.3, 0], [0.2, 0.3, 0.1], [0.5, 0.3, 0]])
    system.addForce(bonds := openmm.HarmonicBondForce())
    system.addForce(angles := openmm.HarmonicAngleForce())
    system.addForce(torsions := openmm.PeriodicTorsionForce())
    for pair in ((0, 1), (1, 2)):
        bonds.addBond(*pair, 0.1, 200)
    for three, k in (((0, 1, 2), 2), ((1, 2, 3), 4), ((1, 2, 4), 0)):
        angles.addAngle(*three, np.pi / 2 - 1, k)
    torsions.addTorsion(0, 1, 2, 3, 1, 0, 3)
    torsions.addTorsion(1, 3, 2, 4, 1, 0, 7)
    system.addForce(special := openmm.CustomBondForce("qq/r+4*e*(s^2-s); s=(0.2/r)^6"))
    special.addPerBondParameter("qq")
    special.addPerBondParameter("e")
    special.addBond(2, 4, [0.6, 1.0])
    result = EnergyDecomposition(system, {"a": [0, 1], "b": [2]}).compute(positions)
    s = (2 / 3) ** 6
    expected = {
        "bonds[a]": 1, "bonds[a|b]": 4, "angles[a|b]": 1, "angles[a|b|other]": 2, "torsions[a|b|other]": 3,
        "impropers[a|b|other]": 7, "coulomb[b|other]": 2, "lj[b|other]": 4 * (s * s - s),
    }  # fmt: skip
    assert {name: value for name, value in result.rows.items() if value} == pytest.approx(expected)
    assert result.between("b", "a").total == pytest.approx(5)


def test_a_peptide_with_cmap_implicit_solvent_and_a_field():
    pdb = app.PDBFile(str(layouts.OPENMM_DATA / "test.pdb"))
    modeller = app.Modeller(pdb.topology, pdb.positions)
    modeller.delete([residue for residue in pdb.topology.residues() if residue.name in ("HOH", "Cl", "CL")])
    system = app.ForceField("amber19/protein.ff19SB.xml").createSystem(modeller.topology)
    positions = np.array(modeller.positions.value_in_unit(unit.nanometer))
    system.addForce(solvent := openmm.GBSAOBCForce())
    for k in range(len(positions)):
        solvent.addParticle(standard_force(system).getParticleParameters(k)[0], 0.15, 0.8)
    for name in ("field", "field", "lj"):
        system.addForce(field := openmm.CustomExternalForce("3*z"))
        field.addParticle(0, [])
        field.setName(name)
    species = {"tag": "resid 3 and sidechain", "PHE": "PHE"}
    result = EnergyDecomposition(system, species, topology=modeller.topology).compute(modeller.positions, None)
    for group, force in enumerate(system.getForces()):
        force.setForceGroup(group)
    context = context_of(system, positions)
    expected = {
        force.getName(): context.getState(energy=True, groups={group}).getPotentialEnergy()._value
        for group, force in enumerate(system.getForces())
    }

    def summed(*terms):
        return sum(value for name, value in result.rows.items() if name.partition("[")[0] in terms)

    assert summed("cmap") == pytest.approx(expected["CMAPTorsionForce"]) != 0
    assert summed("torsions", "impropers") == pytest.approx(expected["PeriodicTorsionForce"])
    assert result.rows["GBSAOBCForce"] == pytest.approx(expected["GBSAOBCForce"])
    assert [result.rows[name] for name in ("field", "field 2", "lj 2")] == pytest.approx([3 * positions[0, 2]] * 3)
    assert result.total == pytest.approx(total := energy(context, positions), rel=1e-10)
    bonds = {frozenset((a.index, b.index)) for a, b in modeller.topology.bonds()}
    torsions = next(force for force in system.getForces() if isinstance(force, openmm.PeriodicTorsionForce))
    for k in range(torsions.getNumTorsions()):
        *atoms, periodicity, phase, _ = torsions.getTorsionParameters(k)
        if not bonds.issuperset(map(frozenset, itertools.pairwise(atoms))):
            torsions.setTorsionParameters(k, *atoms, periodicity, phase, 0)
    torsions.updateParametersInContext(context)
    assert summed("impropers") == pytest.approx(total - energy(context, positions)) != 0


@pytest.mark.parametrize(("expression", "grouped"), [("exp(-r)", False), ("exp(-r)", True), ("cosh(r)", False)])
def test_another_pair_potential_has_its_own_rows(expression, grouped):
    _, system = beads(3, epsilon=0)
    system.addForce(force := openmm.CustomNonbondedForce(expression))
    force.setName("soft")
    for _ in range(3):
        force.addParticle([])
    if grouped:
        force.addInteractionGroup([0], [1])
    with pytest.warns(KBWarning, match="neither lj nor coulomb, but under 'soft'"):
        decomposition = EnergyDecomposition(system, {"a": [0]})
    result = decomposition.compute([[0, 0, 0], [1, 0, 0], [3, 0, 0]], None)
    u = np.cosh if "cosh" in expression else lambda r: np.exp(-r)
    assert result.rows["soft[a|other]"] == pytest.approx(u(1) + u(3) * (not grouped))
    assert result.rows["soft[other]"] == pytest.approx(u(2) * (not grouped))


def test_ways_to_name_species():
    topology, system, positions = layouts.waters_and_ions(
        ["amber14/protein.ff14SB.xml", "amber14/tip4pew.xml"], "tip4pew"
    )
    saved = openmm.XmlSerializer.serialize(system)

    def rows(species):
        return EnergyDecomposition(system, species, topology=topology).compute(positions, None).rows

    assert rows(None) == rows(["HOH", "NA", "CL"]) == rows({"HOH": range(20), "NA": {20}, "CL": "resname CL"})
    tagged = rows({"tag": range(4, 8), "other": [*range(4), *range(8, 22)]})
    for atoms in ([4, 5, 6], "resid 1", np.arange(22) // 4 == 1, list(topology.residues())[1].atoms()):
        assert rows({"tag": atoms}) == tagged
    assert openmm.XmlSerializer.serialize(system) == saved


@pytest.mark.parametrize(
    ("species", "message"),
    [
        ({"a": [0, 1], "b": [1]}, "atom 1 is in both 'a' and 'b'"),
        ({"a": [4]}, "from 0 to 3"),
        ({"a": [-1]}, "from 0 to 3"),
        ({"a": []}, "has no atoms"),
        ({"a": [0.5]}, "list of atom indices"),
        ({"a": [[0, 1]]}, "list of atom indices"),
        ({"other": [0]}, "3 atoms are in no species"),
        ({"a|b": [0]}, "rename it"),
        ({}, "must map names"),
        ([[0], [1]], "must map names"),
        (["C"], "neither a residue name nor an mdtraj selection; the residues are A, B"),
        ({"a": "resid 9"}, "matches no atom"),
    ],
)
def test_bad_species(species, message):
    topology, system = beads(4)
    with pytest.raises(InputError, match=message):
        EnergyDecomposition(system, species, topology=topology)


def test_bad_arguments():
    _, system, positions = mixture(0, 2, BOX)
    decomposition = EnergyDecomposition(system, {"a": range(6)})
    for arguments, message in [
        ((positions, None), "the System is periodic"),
        ((positions, BOX / 2), "less than twice the cutoff"),
        ((positions[1:], BOX), "must be .12, 3"),
        ((positions * np.nan, BOX), "blown up"),
    ]:
        with pytest.raises(InputError, match=message):
            decomposition.compute(*arguments)
    with pytest.warns(KBWarning, match="2.0 times as wide"), pytest.raises(InputError, match="one of a, other"):
        decomposition.compute(positions, 2 * BOX).between("a", "b")
    with pytest.raises(InputError, match="pass topology="):
        EnergyDecomposition(system, ["MEO"])


def test_removed_molecules_count_in_no_row():
    _, system, positions = mixture(0, 3, spacing=0.5)
    result = EnergyDecomposition(system, {"a": range(6)}).compute(positions, removed=[2])
    assert result.rows == pytest.approx(
        EnergyDecomposition(mixture(0, 2)[1], {"a": range(6)}).compute(positions[:12]).rows
    )


def test_later_changes_to_the_system_change_nothing():
    _, system = beads(2, charges=[1, 1], epsilon=0)
    decomposition = EnergyDecomposition(system, {"a": [0]})
    system.getForce(0).setParticleParameters(0, 0, 1, 0)
    del system
    assert decomposition.compute(np.eye(3)[:2] * 10 * unit.angstrom).total == pytest.approx(COULOMB / 2**0.5)
