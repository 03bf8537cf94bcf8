"""The public functions, classes and commands, with their parameters.

    PYTHONPATH=tests python -m support.interface > tests/stored/interface.json

records them. Do that only to add: a line that is lost or changed breaks users' programs.
"""

import importlib
import inspect
import json

import openmm_kb
from openmm_kb.cli.main import COMMANDS


def _parameters(function):
    """Those that can be given by position, in order; and those that cannot."""
    parameters = [p for p in inspect.signature(function).parameters.values() if not p.name.startswith("_")]
    keywords = [p.name for p in parameters if p.kind in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]
    return [[p.name for p in parameters if p.name not in keywords], keywords]


def interface():
    found = {}
    for name in openmm_kb.__all__:
        value = getattr(openmm_kb, name)
        if not inspect.isclass(value):
            found[name] = _parameters(value)
            continue
        found[name] = _parameters(value.__init__) if inspect.isfunction(value.__init__) else [[], []]
        for member, method in inspect.getmembers(value, lambda m: inspect.isfunction(m) or inspect.ismethod(m)):
            if not member.startswith("_"):
                found[f"{name}.{member}"] = _parameters(method)
    for name in COMMANDS:
        command = importlib.import_module(f"openmm_kb.cli.{name}").command
        found[f"openmm-kb {name}"] = [[], list(inspect.signature(command).parameters)]
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(row)}" for name, row in interface().items()) + "\n}")
