"""Energy minimization that works on every platform."""

import openmm

from openmm_kb.core.platforms import choose_platform, probe_context
from openmm_kb.runs.share import current_share


def minimize(context: openmm.Context, iterations: int, tolerance: float = 10.0) -> None:
    """On OpenCL the CPU platform stands in, since OpenMM 8.6's minimizer ends the process under PoCL."""
    other = context
    if context.getPlatform().getName() == "OpenCL":
        cpu = choose_platform("CPU")
        other = probe_context(context.getSystem(), cpu, current_share().properties(cpu))
        other.getIntegrator().setIntegrationForceGroups(context.getIntegrator().getIntegrationForceGroups())
        other.setState(context.getState(positions=True, parameters=True))
    openmm.LocalEnergyMinimizer.minimize(other, tolerance, iterations)
    context.setPositions(other.getState(positions=True).getPositions(asNumpy=True))
