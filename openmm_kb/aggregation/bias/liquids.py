"""The liquids that a command builds before its run, and their place in its plan."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from openmm_kb.aggregation.bias.protocol import Execution
from openmm_kb.aggregation.bias.study import Study
from openmm_kb.builders.assemble import assemble
from openmm_kb.builders.build_liquid import build_liquid
from openmm_kb.builders.liquid import Liquid
from openmm_kb.builders.liquid_recipe import checked_liquid
from openmm_kb.builders.templates import Molecule, MoleculeLike
from openmm_kb.core.chemistry.selection import select_species
from openmm_kb.core.molecules import find_molecules
from openmm_kb.runs.plan import Plan, announce


def check_species(kinds: Sequence[Molecule], species: Sequence[str] | None) -> None:
    """Refuses a wrong name before any liquid is built, on one molecule of each kind. A number has to wait."""
    topology, system = assemble([(kind, 1) for kind in kinds], None)
    named = [text for text in species or [] if not text.lower().startswith("like:")]
    select_species(find_molecules(system), topology, named or None)


class WantedLiquid:
    """A checked call of `build_liquid` that has not been made yet. It will store the liquid in `folder`."""

    def __init__(self, folder: Path, molecule: MoleculeLike, count: int, **options: Any) -> None:
        self.recipe = checked_liquid(molecule, count, **options)
        self._folder, self._molecule, self._count, self._options = folder.expanduser(), molecule, count, options

    @property
    def stored(self) -> bool:
        return (self._folder / "liquid.npz").is_file()

    def build(self, execution: Execution) -> Liquid:
        where: dict[str, Any] = {"seed": execution.seed, "platform": execution.platform, "progress": execution.progress}
        return build_liquid(self._molecule, self._count, **self._options, out=self._folder, **where)


def announce_with_liquids(liquids: Sequence[WantedLiquid], execution: Execution, trial: Callable[[], Study]) -> None:
    """The plan of a run that still lacks a liquid. `trial` makes the run's study from liquids that are only packed.

    If all are stored, the run announces its own plan.
    """
    missing = [liquid.recipe for liquid in liquids if not liquid.stored]

    def plan() -> Plan:
        stages = [recipe.stage(execution.platform) for recipe in missing]
        return trial().plan(stages, sum(recipe.disk for recipe in missing))

    if missing:
        announce(plan)
