"""An accelerated System gives the answers of the original."""

import io

import numpy as np
import openmm
import pytest
from openmm import app

import openmm_kb as kb
from openmm_kb.runs.fingerprint import fingerprint


@pytest.fixture(scope="module")
def liquid():
    options = {"solvent_count": 60, "cutoff": 0.55, "equilibration": 0, "seed": 1, "progress": False}
    return kb.build_liquid("smiles:CO", 1, solvent="water", platform="CPU", **options)


def excited(system):
    return kb.ghost_system(system, [0, 1], charges=[0.3, -0.3], sigma_scale=1.02, pair_epsilon_scale=1.07)


@pytest.mark.filterwarnings("ignore:the ghost changes the net charge")
def test_the_reporters_and_the_cycles(liquid, tmp_path):
    fast = kb.accelerate(liquid.system)
    integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.001)
    simulation = app.Simulation(liquid.topology, fast, integrator, openmm.Platform.getPlatform("CPU"))
    simulation.context.setPositions(liquid.positions)
    simulation.reporters += [
        gaps := kb.GhostReporter(io.StringIO(), 5, excited(fast)),
        kb.DecompositionReporter(tmp_path / "rows.csv", 5),
    ]
    simulation.step(10)
    state = simulation.context.getState(positions=True, energy=True)
    exact = kb.EnergyGap(liquid.system, excited(liquid.system), platform="Reference")
    gap = exact.compute(state.getPositions(asNumpy=True), liquid.box)
    assert vars(gaps.gap) == pytest.approx(vars(gap), abs=0.02)
    total = kb.read_decomposition(tmp_path / "rows.csv")["total"][-1]
    assert total == pytest.approx(state.getPotentialEnergy() / openmm.unit.kilojoule_per_mole, abs=0.1)
    options = {"cycles": 1, "replicas": 1, "dwell": 0.004, "equilibration": 0, "interval": 2, "workers": 1}
    with pytest.warns(kb.KBWarning, match="too few"):
        shifts = kb.spectral_shifts(simulation, excited(fast), progress=False, **options)
    assert shifts.gaps[0, 0, 0, 0] == pytest.approx(np.array([gap.coulomb, gap.lj, gap.intramolecular]), abs=0.02)


def test_mixing(liquid):
    plain, fast = (
        kb.mix_solutes(system, liquid.positions, b=range(6)) for system in (liquid.system, kb.accelerate(liquid.system))
    )
    assert fingerprint(fast.system) == fingerprint(plain.system)
    slopes = []
    for system, platform in ((plain.system, "Reference"), (kb.accelerate(plain.system), "CPU")):
        context = openmm.Context(system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatform(platform))
        context.setPositions(plain.positions)
        slopes.append(plain.derivatives(context, 0.9))
    assert slopes[1] == pytest.approx(slopes[0], abs=0.2)
