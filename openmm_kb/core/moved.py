"""Old module paths that users' pickles and copies of released examples still name."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    # In pickles of a CleavedSystem.
    "openmm_kb.forces.agreement": "openmm_kb.surfaces.agreement",
    "openmm_kb.forces.cleaving": "openmm_kb.surfaces.cleaving",
    # In pickles of a MixedSystem.
    "openmm_kb.forces.solute_change": "openmm_kb.solvation.alchemy.change",
    "openmm_kb.forces.solute_cores": "openmm_kb.solvation.alchemy.cores",
    "openmm_kb.forces.solute_pairs": "openmm_kb.solvation.alchemy.pairs",
    "openmm_kb.forces.solute_path": "openmm_kb.solvation.alchemy.path",
    "openmm_kb.forces.solutes": "openmm_kb.solvation.alchemy.mixed_system",
    # Imported by the examples/guest_in_host.py of version 0.1.0.
    "openmm_kb.sampling.minimize": "openmm_kb.runs.minimize",
}


class MovedModules:
    """An entry for `sys.meta_path`, which answers an import of an old path with the module at its new one."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
