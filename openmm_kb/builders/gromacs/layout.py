"""The System that OpenMM's own reader makes of a top, wherever it has exactly the terms that we read.

A stored run knows its System by a hash, down to the order of the terms, and version 0.1.0 used OpenMM's reader. So
that such runs resume, a file that OpenMM reads rightly keeps OpenMM's layout.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.builders.gromacs.lines import Line, Preprocessor
from openmm_kb.builders.gromacs.system import PAIRS_FORCE_NAME
from openmm_kb.builders.gromacs.top import Top, system_of
from openmm_kb.builders.pair_rules import NEGLIGIBLE
from openmm_kb.builders.readers.plain import plain_copy, system_options
from openmm_kb.builders.replicate import force_terms
from openmm_kb.core.internals import bare
from openmm_kb.core.read_pair_model import is_nonbonded, read_pair_model
from openmm_kb.core.units import Floats

_SPELLED = {"nonbondparams": "nonbond_params", **{f"virtualsites{k}": f"virtual_sites{k}" for k in "1234n"}}
_LENGTHS = 1e-4  # a water's H-H distance is rounded under [ settles ], and OpenMM finds it from the angle


def _by_openmm(lines: Sequence[Line], box: Floats | None, flexible: bool, one_of_each: bool) -> openmm.System:
    text = []
    for section, words, *_ in lines:
        if one_of_each and section == "molecules" and words:
            words = [words[0], str(min(1, int(words[1])))]
        text.append(" ".join(words) or f"[ {_SPELLED.get(section, section)} ]")
    with plain_copy("\n".join(text), "system.top") as copy:
        file = app.GromacsTopFile(copy, includeDir=".")
    return file.createSystem(**system_options(file.topology, box, flexible))


def _terms(system: openmm.System) -> dict[tuple[Any, ...], list[list[float]]]:
    """The parameters of all that acts within molecules, by the kind of term and its atoms."""
    terms: dict[tuple[Any, ...], list[list[float]]] = {}
    for k in range(system.getNumConstraints()):
        a, b, length = system.getConstraintParameters(k)
        terms.setdefault(("constraint", min(a, b), max(a, b)), []).append([bare(length)])
    special = read_pair_model(system).exceptions
    pairs = dict(
        zip(map(tuple, special.pairs.tolist()), np.c_[special.charge_products, special.c6, special.c12], strict=True)
    )
    for force in system.getForces():
        if is_nonbonded(force):
            continue
        for atoms, values in force_terms(force):
            if force.getName() == PAIRS_FORCE_NAME:
                pair = min(atoms), max(atoms)
                pairs[pair] = pairs.get(pair, np.zeros(3)) + np.array([0, *values[0]])
                continue
            if isinstance(force, openmm.CMAPTorsionForce):
                values = bare(force.getMapParameters(values[0])[1])
            terms.setdefault((force.getName(), *atoms), []).append(np.hstack(values).tolist())
    return terms | {("pair", *pair): [row.tolist()] for pair, row in pairs.items()}


def _particles(system: openmm.System) -> str:
    """The masses and the virtual sites."""
    return str(openmm.XmlSerializer.serialize(system)).partition("<Particles")[2].partition("</Particles")[0]


def same_terms(first: openmm.System, second: openmm.System) -> bool:
    if _particles(first) != _particles(second):
        return False
    a, b = read_pair_model(first), read_pair_model(second)
    if not np.array_equal(a.charges, b.charges) or not np.array_equal(a.exclusions, b.exclusions):
        return False
    i, j = np.unique([a.types, b.types], axis=1)
    if not np.allclose(a.powers()[:, i[:, None], i], b.powers()[:, j[:, None], j], rtol=1e-9, atol=NEGLIGIBLE):
        return False
    ours, theirs = _terms(first), _terms(second)
    return ours.keys() == theirs.keys() and all(
        np.shape(rows) == np.shape(theirs[key])
        and np.allclose(sorted(rows), sorted(theirs[key]), rtol=_LENGTHS if key[0] == "constraint" else 1e-9, atol=0)
        for key, rows in ours.items()
    )


def in_openmms_layout(top: Top, box: Floats | None, flexible: bool) -> openmm.System | None:
    """None if OpenMM's reader fails, or differs in any term on one copy of each molecule."""
    ours = system_of([(kind, 1) for kind, _ in top.contents], None, flexible)
    try:
        lines = top.lines
        if "FLEXIBLE" in top.preprocessor.asked:  # OpenMM defines it, and then makes a water rigid by its name
            lines = list(Preprocessor(top.path.parent, ["FLEXIBLE"]).lines(top.path))
        theirs = _by_openmm(lines, None, flexible, one_of_each=True)
        if not same_terms(ours, theirs):
            return None
    except Exception:  # its parser can raise anything
        return None
    if box is None and all(copies == 1 for _, copies in top.contents):
        return theirs
    return _by_openmm(lines, box, flexible, one_of_each=False)
