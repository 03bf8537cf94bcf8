"""The built-in molecules: CGenFF's residues in OpenMM's charmm36.xml at their energy minimum in vacuum, and water."""

import functools
import io
import math
from typing import NamedTuple

import numpy as np
import openmm
from openmm import app

from openmm_kb.core.internals import residue_template
from openmm_kb.core.units import NM, Floats
from openmm_kb.runs.contexts import scratch_context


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
        "CGENFF-PYR1",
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
# In charmm36.xml an older residue of the protein stream has the name PYR1. Runs of release 0.1.0 were made with it.
PROTEIN_STREAM_PYRIDINE = BUILT_IN["pyridine"]._replace(template="PYR1")

# CGenFF's PYR1 (Vanommeslaeghe et al., J. Comput. Chem. 31, 671, 2010), as charmm36_cgenff.xml of openmmforcefields has
# it: atom, type and charge. The names and their order are the other residue's. charmm36.xml has the types' parameters.
_PYRIDINE_ATOMS = """NZ NG2R60 -0.6, CE1 CG2R61 0.18, CD1 CG2R61 -0.115, CG CG2R61 -0.115, CE2 CG2R61 0.18,
    CD2 CG2R61 -0.115, HE1 HGR62 0.12, HD1 HGR61 0.115, HG HGR61 0.115, HD2 HGR61 0.115, HE2 HGR62 0.12"""


@functools.cache
def _charmm() -> app.ForceField:
    forcefield = app.ForceField("charmm36.xml")
    atoms = [row.split() for row in _PYRIDINE_ATOMS.split(",")]
    rows = [f'<Atom name="{name}" type="{kind}" charge="{charge}"/>' for name, kind, charge in atoms]
    rows += [f'<Bond from="{a}" to="{b}"/>' for a, b in residue_template(forcefield, "PYR1").bonds]
    residue = f'<Residue name="{BUILT_IN["pyridine"].template}">{"".join(rows)}</Residue>'
    forcefield.loadFile(io.StringIO(f"<ForceField><Residues>{residue}</Residues></ForceField>"))
    return forcefield


def built_in_molecule(entry: BuiltIn) -> tuple[app.Topology, openmm.System, Floats]:
    template = residue_template(_charmm(), entry.template)
    topology = app.Topology()
    residue = topology.addResidue(entry.residue, topology.addChain())
    atoms = [topology.addAtom(atom.name, atom.element, residue) for atom in template.atoms]
    for first, second in template.bonds:
        topology.addBond(atoms[first], atoms[second])
    system = _charmm().createSystem(topology, residueTemplates={residue: entry.template}, removeCMMotion=False)

    sketch = {name: [0.1 * float(x) for x in xyz] for name, *xyz in map(str.split, entry.sketch.split(","))}
    context = scratch_context(system)
    context.setPositions(np.array([sketch[atom.name] for atom in atoms]))
    openmm.LocalEnergyMinimizer.minimize(context, 0.01)
    return topology, system, context.getState(positions=True).getPositions(asNumpy=True).value_in_unit(NM)


def tip3p(charmm: bool) -> tuple[app.Topology, openmm.System, Floats]:
    """Rigid water from OpenMM's own files. CHARMM's variant has Lennard-Jones terms on the hydrogens too."""
    topology = app.Topology()
    residue = topology.addResidue("HOH", topology.addChain())
    oxygen = topology.addAtom("O", app.element.oxygen, residue)
    for name in ("H1", "H2"):
        topology.addBond(oxygen, topology.addAtom(name, app.element.hydrogen, residue))
    forcefield = app.ForceField("charmm36/water.xml" if charmm else "tip3p.xml")
    angle = math.radians(104.52)
    positions = 0.09572 * np.array([[0, 0, 0], [1, 0, 0], [math.cos(angle), math.sin(angle), 0]])
    return topology, forcefield.createSystem(topology, removeCMMotion=False), positions
