"""Ctrl-C inside a PythonForce."""

import openmm


def was_interrupted(error: BaseException) -> bool:
    """OpenMM keeps only the text of whatever a PythonForce raises, and a KeyboardInterrupt has none."""
    return isinstance(error, openmm.OpenMMException) and not str(error)


def raise_if_interrupted(error: BaseException) -> None:
    """Call this before treating an OpenMMException as a failed simulation."""
    if was_interrupted(error):
        raise KeyboardInterrupt from None
