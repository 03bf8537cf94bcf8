"""The free energy of a change of solute, as a result and as files."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from openmm_kb.core.estimate import Estimate
from openmm_kb.core.text import FilePath
from openmm_kb.runs.directory import FORMAT
from openmm_kb.runs.files import Folder
from openmm_kb.sampling.windows.integration import Integral
from openmm_kb.sampling.windows.plots import plot_integrands
from openmm_kb.sampling.windows.report import integrand_table, plain
from openmm_kb.sampling.windows.samples import WindowSamples
from openmm_kb.solvation.alchemy.path import SolutePath

_KCAL = 4.184
_ESTIMATES = ("free_energy", "uncorrected", "correction", "mbar", "hysteresis")


class SolvationLeg(NamedTuple):
    """A change of solute in solution or in vacuum."""

    integral: Integral
    samples: WindowSamples
    path: SolutePath


@dataclass(frozen=True, eq=False)
class SolvationEnergy:
    """The solvation free energy of solute B less that of solute A, in kJ/mol.

    `free_energy` is `uncorrected`, the integral along the path in solution, plus `correction`, which takes away the
    same change of internal terms in vacuum. `mbar` is `free_energy` by MBAR, and `hysteresis` is the forward sweep's
    less the backward's. `integral` and `vacuum` hold the integrands. `problems` says why it cannot be trusted.
    """

    title: str
    free_energy: Estimate
    uncorrected: Estimate
    correction: Estimate
    mbar: Estimate
    hysteresis: Estimate
    integral: Integral
    vacuum: Integral | None
    problems: tuple[str, ...]

    def __str__(self) -> str:
        total = self.free_energy
        rows: dict[str, Any] = {
            "Free energy": f"{total}  ({Estimate(total.value / _KCAL, total.error / _KCAL, 'kcal/mol')})",
            **{f"  {name}": part.integral for name, part in self.integral.components.items()},
            "  Internal, in vacuum": self.correction if self.vacuum else "0, as no internal term changes",
            "By MBAR": self.mbar if math.isfinite(self.mbar.value) else "none",
            "Hysteresis": self.hysteresis,
        }
        lines = [f"{name:<23}{value}" for name, value in rows.items()]
        return "\n".join([self.title, *lines, *(f"Warning: {problem}" for problem in self.problems)])

    def plot(self, file: FilePath | None = None) -> Any:
        """A matplotlib Figure of the integrands and the running integral, saved if a file is named."""
        return plot_integrands(self, file)


def _less(first: Estimate, second: Estimate) -> Estimate:
    return replace(first, value=first.value - second.value, error=math.hypot(first.error, second.error))


def solvation_result(legs: list[SolvationLeg], title: str, problems: tuple[str, ...]) -> SolvationEnergy:
    """From the leg in solution, and then any in vacuum."""
    found, vacuum = legs[0].integral, legs[1].integral if len(legs) > 1 else None
    zero = Estimate(0.0, 0.0, found.mbar.unit)
    alone, mbar, hysteresis = (vacuum.total.integral, vacuum.mbar, vacuum.hysteresis) if vacuum else (zero,) * 3
    return SolvationEnergy(
        title=title,
        free_energy=_less(found.total.integral, alone),
        uncorrected=found.total.integral,
        correction=_less(zero, alone),
        mbar=_less(found.mbar, mbar),
        hysteresis=_less(found.hysteresis, hysteresis),
        integral=found,
        vacuum=vacuum,
        problems=problems,
    )


def write_report(result: SolvationEnergy, folder: Folder) -> None:
    """summary.txt, result.json, the integrands as tables, and a plot."""
    folder.write_text("summary.txt", f"{result}\n")
    summary = {name: plain(getattr(result, name)) for name in _ESTIMATES}
    parts = {name: plain(part.integral) for name, part in result.integral.components.items()}
    folder.write_json("result.json", {"format": FORMAT, **summary, "components": parts, "problems": result.problems})
    for file, found in (("integrand.csv", result.integral), ("vacuum-integrand.csv", result.vacuum)):
        if found:
            names = [name.lower().replace("lennard-jones", "lj").replace(" of ", "_") for name in found.components]
            running = {"running_kj_mol": found.total.running, "running_error": found.total.running_errors}
            folder.write_text(file, integrand_table(found, names, "kj_mol", running))
    with folder.writing("integrands.png") as path:
        result.plot(path)
