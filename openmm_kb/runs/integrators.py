"""What a user's integrator does: its step, its temperature, the meaning of its velocities and the forces that act.

A CompoundIntegrator counts as the integrator that is current. `user` names the reporter or driver in a refusal.
"""

import re
from enum import Enum

import openmm

from openmm_kb.core.errors import InputError
from openmm_kb.core.internals import bare
from openmm_kb.core.units import BOLTZMANN

_VARIABLE = (openmm.VariableVerletIntegrator, openmm.VariableLangevinIntegrator)
_DRUDE = (openmm.DrudeIntegrator, openmm.DrudeNoseHooverIntegrator)
_REVERSIBLE = (
    openmm.VerletIntegrator,
    openmm.LangevinMiddleIntegrator,
    openmm.BrownianIntegrator,
    openmm.DPDIntegrator,
    openmm.MTSIntegrator,
    openmm.MTSLangevinIntegrator,
)
_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*")
_GROUP = re.compile(r"(?:f|energy)(\d*)")
_SUBSTEP = re.compile(r"v\+0\.5\*\(dt/(\d+)\)\*f(\d+)/m")  # a kick of OpenMM's multiple-time-step integrators


class Velocities(Enum):
    """The time at which a Context's velocities hold, relative to its positions."""

    HALF_STEP = "half a step behind"
    ON_STEP = "at the same time"
    UNKNOWN = "as a CustomIntegrator leaves them"
    MEANINGLESS = "no part of the dynamics"


def current(integrator: openmm.Integrator) -> openmm.Integrator:
    """The integrator that would take the next step."""
    while isinstance(integrator, openmm.CompoundIntegrator):
        integrator = integrator.getIntegrator(integrator.getCurrentIntegrator())
    return integrator


def name_of(integrator: openmm.Integrator) -> str:
    """Such as "an MTSIntegrator", for messages."""
    name = type(current(integrator)).__name__
    article = "an" if name.startswith(("A", "E", "I", "O", "MTS", "RPMD")) else "a"
    return f"{article} {name}"


def _steps(integrator: openmm.CustomIntegrator) -> list[tuple[int, str, str]]:
    return [tuple(integrator.getComputationStep(index)) for index in range(integrator.getNumComputations())]


def _moving_names(integrator: openmm.CustomIntegrator) -> set[str]:
    """The variables on which the positions depend, directly or not. The others only monitor the run."""
    sources: dict[str, set[str]] = {}
    conditions: list[set[str]] = []
    for kind, variable, expression in _steps(integrator):
        names = set(_NAME.findall(expression))
        if kind in (integrator.IfBlockStart, integrator.WhileBlockStart):
            conditions.append(names)
        elif kind == integrator.BlockEnd:
            conditions = conditions[:-1]
        elif variable:
            sources.setdefault(variable, set()).update(names, *conditions)
    reached: set[str] = set()
    waiting = ["x"]
    while waiting:
        new = sources.get(waiting.pop(), set()) - reached
        reached |= new
        waiting += new
    return reached


def acting_groups(integrator: openmm.Integrator) -> int:
    """The force groups that move the atoms, as the bit mask that `getState` and `setIntegrationForceGroups` take.

    A CustomIntegrator, as the multiple-time-step ones are, uses the groups that its expressions name.
    """
    integrator = current(integrator)
    if isinstance(integrator, openmm.DrudeIntegrator):  # which ignores setIntegrationForceGroups
        return -1
    if not isinstance(integrator, openmm.CustomIntegrator):
        return integrator.getIntegrationForceGroups()
    mask = 0
    for name in _moving_names(integrator):
        match = _GROUP.fullmatch(name)
        if match and match[1]:
            mask |= 1 << int(match[1])
        elif match:
            mask |= integrator.getIntegrationForceGroups() & 0xFFFFFFFF
    return mask - 2**32 if mask >= 2**31 else mask


def has_fixed_step(integrator: openmm.Integrator) -> bool:
    integrator = current(integrator)
    if isinstance(integrator, openmm.CustomIntegrator):
        return all(variable != "dt" for _, variable, _ in _steps(integrator))
    return not isinstance(integrator, _VARIABLE)


def fixed_step(integrator: openmm.Integrator, user: str) -> float:
    """The time step in ps. A variable one is refused."""
    if not has_fixed_step(integrator):
        raise InputError(
            f"{user} needs a fixed time step, but {name_of(integrator)} has a variable one; "
            "use a VerletIntegrator or a LangevinMiddleIntegrator"
        )
    step = bare(current(integrator).getStepSize())
    if not step > 0:
        raise InputError(f"{user} needs a time step above zero, but the integrator's is {step:g} ps")
    return step


def substep_schedule(integrator: openmm.Integrator) -> list[tuple[int, int]]:
    """A multiple-time-step integrator's force groups, each with its evaluations in a step, the slowest first.

    The list is empty for any other integrator.
    """
    integrator = current(integrator)
    if not isinstance(integrator, openmm.CustomIntegrator):
        return []
    kicks = [_SUBSTEP.fullmatch(expression) for _, _, expression in _steps(integrator)]
    return list(dict.fromkeys((int(kick[2]), int(kick[1])) for kick in kicks if kick))


def substeps(integrator: openmm.Integrator) -> int:
    """How often in a step a multiple-time-step integrator computes its fastest forces; 1 for any other."""
    return max((number for _, number in substep_schedule(integrator)), default=1)


def fastest_group(integrator: openmm.Integrator) -> int:
    """The force group in which an added force acts, and is computed as often as any."""
    if schedule := substep_schedule(integrator):
        return schedule[-1][0]
    mask = acting_groups(integrator)
    if not mask:
        raise InputError("the integrator uses no force group, so no force moves the atoms")
    return next(group for group in range(32) if mask >> group & 1)


def bath_temperature(context: openmm.Context) -> float | None:
    """The temperature in K of the integrator's thermostat or of an AndersenThermostat, or None if none is known.

    A CustomIntegrator's is read from a global variable `kT`, as MTSLangevinIntegrator and openmmtools have it.
    """
    integrator = current(context.getIntegrator())
    if isinstance(integrator, openmm.CustomIntegrator):
        variables = map(integrator.getGlobalVariableName, range(integrator.getNumGlobalVariables()))
        if "kT" in variables and integrator.getGlobalVariableByName("kT") > 0:
            return round(integrator.getGlobalVariableByName("kT") / BOLTZMANN, 6)
    if hasattr(integrator, "getTemperature") and not isinstance(integrator, openmm.DrudeSCFIntegrator):
        return bare(integrator.getTemperature())
    return dict(context.getParameters()).get(openmm.AndersenThermostat.Temperature())


def velocity_timing(integrator: openmm.Integrator) -> Velocities:
    integrator = current(integrator)
    if isinstance(integrator, openmm.BrownianIntegrator | openmm.RPMDIntegrator):
        return Velocities.MEANINGLESS
    if not isinstance(integrator, openmm.CustomIntegrator):
        return Velocities.HALF_STEP
    if "v" not in _moving_names(integrator):
        return Velocities.MEANINGLESS
    if substep_schedule(integrator):
        return Velocities.ON_STEP
    return Velocities.UNKNOWN


def require_one_copy(integrator: openmm.Integrator, user: str) -> None:
    """Refuse ring polymers, whose state is not the Context's. Whatever reads a Context's positions needs this."""
    if isinstance(current(integrator), openmm.RPMDIntegrator):
        raise InputError(
            f"{user} cannot follow an RPMDIntegrator, which keeps its ring polymer's positions and velocities "
            "outside the Context; use a classical integrator, such as a LangevinMiddleIntegrator"
        )


def require_velocities(integrator: openmm.Integrator, user: str) -> None:
    """Refuse dynamics in which velocities cannot be read as a temperature, or changed to any effect."""
    require_one_copy(integrator, user)
    if velocity_timing(integrator) is Velocities.MEANINGLESS:
        raise InputError(
            f"{user} works on velocities, but {name_of(integrator)} moves the atoms without them; "
            "use a VerletIntegrator or a LangevinMiddleIntegrator"
        )


def require_classical(integrator: openmm.Integrator, user: str) -> None:
    """Refuse dynamics whose equilibrium is not Boltzmann's at one temperature: RPMD, QTB and Drude."""
    require_one_copy(integrator, user)
    if isinstance(current(integrator), openmm.QTBIntegrator):
        raise InputError(
            f"{user} assumes classical statistics, but a QTBIntegrator gives each vibration its quantum energy; "
            "use a LangevinMiddleIntegrator"
        )
    if isinstance(current(integrator), _DRUDE):
        raise InputError(
            f"{user} assumes one temperature for all particles, but {name_of(integrator)} keeps the Drude "
            "particles cold; use a force field without Drude particles"
        )


def require_reversible(integrator: openmm.Integrator, user: str) -> None:
    """Refuse dynamics that cannot be started, forwards or backwards, from positions and velocities alone."""
    require_classical(integrator, user)
    fixed_step(integrator, user)
    integrator = current(integrator)
    if isinstance(integrator, _REVERSIBLE):
        return
    if isinstance(integrator, openmm.NoseHooverIntegrator):
        cause = "its thermostat has variables of its own"
    else:
        cause = "nothing says what its steps do with them"
    raise InputError(
        f"{name_of(integrator)} cannot be reversed in time from positions and velocities alone, as {user} needs, "
        f"since {cause}; use a VerletIntegrator, a LangevinMiddleIntegrator or a BrownianIntegrator"
    )
