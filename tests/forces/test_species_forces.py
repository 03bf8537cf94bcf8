import numpy as np
import openmm
import pytest
from support.layouts import beads, context_of, mixture, scattered
from support.zeroing import standard_force

from openmm_kb import EnergyDecomposition, InputError

BOX = np.diag([1.85, 1.9, 2.0])


def test_force_groups_on_every_platform(platform):
    _, system, positions = mixture(0, 2, BOX, spacing=0.45)
    system.addForce(custom := openmm.CustomNonbondedForce("-1e-3/r^6"))
    custom.setNonbondedMethod(custom.CutoffPeriodic)
    custom.setCutoffDistance(0.7)
    custom.setUseLongRangeCorrection(True)
    for _ in positions:
        custom.addParticle([])
    for k in range(standard_force(system).getNumExceptions()):
        custom.addExclusion(*standard_force(system).getExceptionParameters(k)[:2])
    standard_force(system).setPMEParameters(3.7, 20, 20, 20)
    decomposition = EnergyDecomposition(system, {"a": range(6)})
    rows = decomposition.compute(positions, BOX).rows
    chosen = ["lj[a|other]", "coulomb[a|other]"] if platform.getName() == "OpenCL" else None  # PoCL compiles each group
    split, groups = decomposition.force_groups(chosen)
    context = context_of(split, positions, platform)
    found = {name: context.getState(energy=True, groups={k}).getPotentialEnergy()._value for name, k in groups.items()}
    expected = {name: rows[name] for name in chosen or rows}
    if chosen:
        expected["rest"] = sum(rows.values()) - sum(expected.values())
    assert found == pytest.approx(expected, abs=1e-6 if platform.getName() == "Reference" else 5e-3)
    forces = [c.getState(forces=True).getForces(asNumpy=True)._value for c in (context, context_of(system, positions))]
    np.testing.assert_allclose(*forces, atol=0.05)
    assert split.getNumConstraints() == system.getNumConstraints() > 0


def test_the_limit_of_32_groups():
    _, system = beads(6, charges=np.linspace(-1, 1, 6))
    positions, species = scattered([np.zeros((1, 3))] * 6), {f"s{k}": [k] for k in range(6)}
    decomposition = EnergyDecomposition(system, species)
    with pytest.raises(InputError, match="42 rows need 42 force groups, and OpenMM has 32; list at most 31"):
        decomposition.force_groups()
    with pytest.raises(InputError, match="32 rows need 33"):
        decomposition.force_groups(decomposition.rows[:32])
    with pytest.raises(InputError, match="no row 'lj'"):
        decomposition.force_groups(["lj"])
    result = decomposition.compute(positions)
    split, groups = decomposition.force_groups(decomposition.rows[-31:])
    state = context_of(split, positions).getState(energy=True, groups={groups["coulomb[s4|s5]"]})
    assert groups["coulomb[s4|s5]"] == 31
    assert state.getPotentialEnergy()._value == pytest.approx(result.between("s4", "s5").coulomb)
    assert EnergyDecomposition(system, species, platform="Reference").compute(positions).rows == pytest.approx(
        result.rows
    )
