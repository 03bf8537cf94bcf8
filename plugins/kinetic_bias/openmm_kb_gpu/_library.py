"""Loads the compiled force, if this is the OpenMM that it was built against."""

import ctypes
from pathlib import Path
from typing import Any

import openmm.version

_FOLDER = Path(__file__).parent
_REMEDY = "build it again with: pip install --force-reinstall --no-deps ./plugins/kinetic_bias"


def _load() -> ctypes.CDLL:
    try:
        version, revision = (_FOLDER / "built_against.txt").read_text(encoding="utf-8").split()
        if (version, revision) != (openmm.version.full_version, openmm.version.git_revision):
            raise ImportError(
                f"the kinetic-bias plugin was built against OpenMM {version} (revision {revision[:7]}), but this is "
                f"{openmm.version.full_version} (revision {openmm.version.git_revision[:7]}); {_REMEDY}"
            )
        loaded = ctypes.CDLL(str(_FOLDER / "libkb_force.so"))
    except OSError as error:
        raise ImportError(f"the kinetic-bias plugin cannot be loaded ({error}); {_REMEDY}") from None
    loaded.kb_has_bias.restype = loaded.kb_read_counters.restype = ctypes.c_bool
    loaded.kb_register()
    return loaded


def pointer(wrapped: Any) -> ctypes.c_void_p:
    """The C++ object behind one of OpenMM's Python objects."""
    return ctypes.c_void_p(int(wrapped.this))


library = _load()
