"""The built-in molecules: residues of OpenMM's charmm36.xml, at their energy minimum in vacuum."""

import functools
from typing import NamedTuple

import numpy as np
import openmm
from openmm import app

from openmm_kb.core.internals import residue_template
from openmm_kb.core.units import NM, Floats


class BuiltIn(NamedTuple):
    residue: str
    template: str  # in charmm36.xml
    sketch: str  # atom name and a rough x, y, z in Å; it only picks the conformer that minimisation finds


BUILT_IN = {
    "benzoic-acid": BuiltIn(
        "BZA",
        "ZOIC",
        """C1 1.4 0 0, C2 .7 1.2 0, C3 -.7 1.2 0, C4 -1.4 0 0, C5 -.7 -1.2 0, C6 .7 -1.2 0, H2 1.2 2.2 0,
        H3 -1.2 2.2 0, H4 -2.5 0 0, H5 -1.2 -2.2 0, H6 1.2 -2.2 0, C7 2.9 0 0, O7 3.6 1 0, O8 3.5 -1.2 0,
        H8 4.4 -1.1 0""",
    ),
    "methanol": BuiltIn(
        "MEO", "MEOH", "CB 0 0 0, OG 1.4 0 0, HG1 1.7 .9 0, HB1 -.4 -1 0, HB2 -.4 .5 .9, HB3 -.4 .5 -.9"
    ),
    "benzene": BuiltIn(
        "BNZ",
        "BENZ",
        """CG 1.4 0 0, CD1 .7 1.2 0, CE1 -.7 1.2 0, CZ -1.4 0 0, CE2 -.7 -1.2 0, CD2 .7 -1.2 0, HG 2.5 0 0,
        HD1 1.2 2.2 0, HE1 -1.2 2.2 0, HZ -2.5 0 0, HE2 -1.2 -2.2 0, HD2 1.2 -2.2 0""",
    ),
    "pyridine": BuiltIn(
        "PYD",
        "PYR1",
        """CG 1.4 0 0, CD1 .7 1.2 0, CE1 -.7 1.2 0, NZ -1.4 0 0, CE2 -.7 -1.2 0, CD2 .7 -1.2 0, HG 2.5 0 0,
        HD1 1.2 2.2 0, HE1 -1.2 2.2 0, HE2 -1.2 -2.2 0, HD2 1.2 -2.2 0""",
    ),
    "dmso": BuiltIn(
        "DMS",
        "DMSO",
        """S2 0 0 .5, O1 0 1.4 0, C3 1.35 -.8 -.4, C7 -1.35 -.8 -.4, H4 2.3 -.4 0, H5 1.3 -1.9 -.2, H6 1.3 -.6 -1.5,
        H8 -2.3 -.4 0, H9 -1.3 -1.9 -.2, H10 -1.3 -.6 -1.5""",
    ),
}


@functools.cache
def _charmm() -> app.ForceField:
    return app.ForceField("charmm36.xml")


def built_in_molecule(key: str) -> tuple[app.Topology, openmm.System, Floats]:
    entry = BUILT_IN[key]
    template = residue_template(_charmm(), entry.template)
    topology = app.Topology()
    residue = topology.addResidue(entry.residue, topology.addChain())
    atoms = [topology.addAtom(atom.name, atom.element, residue) for atom in template.atoms]
    for first, second in template.bonds:
        topology.addBond(atoms[first], atoms[second])
    system = _charmm().createSystem(topology, residueTemplates={residue: entry.template}, removeCMMotion=False)

    sketch = {name: [0.1 * float(x) for x in xyz] for name, *xyz in map(str.split, entry.sketch.split(","))}
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(np.array([sketch[atom.name] for atom in atoms]))
    openmm.LocalEnergyMinimizer.minimize(context, 0.01)
    return topology, system, context.getState(positions=True).getPositions(asNumpy=True).value_in_unit(NM)
