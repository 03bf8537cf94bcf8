"""A made-up dye among solvent molecules, written out as force-field files for each of its two states.

A builder returns the ground and the excited System, each read from its own file. The numbers serve tests only.
"""

import io

import numpy as np
import openmm
import parmed
from openmm import app
from support.layouts import TRI, context_of, gromacs_top, scattered, without_charges

BOX = 1.7 * np.eye(3)
DYE = np.array([[0.125 * k, 0.085 * (k % 2), 0.02 * k * k] for k in range(5)])
POSITIONS = scattered([DYE, *[TRI] * 7], spacing=0.62)
PME = {"nonbondedMethod": app.PME, "nonbondedCutoff": 0.8 * openmm.unit.nanometer}
# Charge, σ and ε of each atom, then the length of the first bond, the first angle and the first torsion's barrier.
GROUND = ([0.3, -0.2, 0.1, 0.0, -0.2], [0.35, 0.33, 0.31, 0.29, 0.32], [0.4, 0.3, 0.5, 0.2, 0.6], 0.15, 110.0, 3.0)
EXCITED = ([0.1, -0.2, 0.1, 0.25, -0.25], [0.37, 0.33, 0.31, 0.3, 0.32], [0.5, 0.3, 0.5, 0.2, 0.9], 0.16, 115.0, 5.0)


def changes(gromos=False):
    """The arguments of ghost_system that turn GROUND into EXCITED."""
    atoms, (charges, sigma, epsilon, length, angle, barrier) = [0, 3, 4], EXCITED
    bonded = {
        (1, 0): {"r0" if gromos else "length": length},
        (0, 1, 2): {"theta0" if gromos else "angle": angle * openmm.unit.degree},
        (0, 1, 2, 3): {"periodicity": 3, "k": barrier},
    }
    values = {"charges": charges, "sigma": sigma, "epsilon": epsilon}
    return {"atoms": atoms, "bonded": bonded} | {name: np.array(each)[atoms] for name, each in values.items()}


def _top(state, rule, nbfix, gromos, solvent):
    charges, sigmas, epsilons, length, angle, barrier = state
    text = gromacs_top(rule, nbfix, solvent).replace("yes 1.0 1.0", "yes 0.5 0.8333")
    if not gromos:
        text = text.replace("2 0.15 8e6", "1 0.15 2e5").replace("2 0.1 1.5e7", "1 0.1 2e5").replace("2 109", "1 109")
    pairs = [(4 * e * s**6, 4 * e * s**12) if rule == 1 else (s, e) for s, e in zip(sigmas, epsilons, strict=True)]
    types = "".join(f"D{k} D{k} 6 12.0 0 A {a} {b}\n" for k, (a, b) in enumerate(pairs))
    kind, stiffness = (2, 8e6) if gromos else (1, 2e5)
    rows = [
        "[ moleculetype ]\nDYE 3\n[ atoms ]",
        *(f"{k + 1} D{k} 1 DYE C{k} 1 {q} 12.0" for k, q in enumerate(charges)),
        "[ bonds ]",
        *(f"{k} {k + 1} {kind} {length if k == 1 else 0.15} {stiffness}" for k in range(1, 5)),
        "[ pairs ]\n1 4 1\n2 5 1\n[ angles ]",
        *(f"{k} {k + 1} {k + 2} {kind} {angle if k == 1 else 110} 400" for k in range(1, 4)),
        f"[ dihedrals ]\n1 2 3 4 9 0 {barrier} 3\n1 2 3 4 9 180 1.0 2\n2 3 4 5 9 0 2.0 3\n[ system ]",
    ]
    text = text.replace("[ atomtypes ]\n", "[ atomtypes ]\n" + types).replace("[ system ]", "\n".join(rows))
    return text.replace("[ molecules ]\n", "[ molecules ]\nDYE 1\n")


def _xml(state, tables):
    charges, sigmas, epsilons, length, angle, barrier = state
    atoms = [(f"D{k}", "C", *row) for k, row in enumerate(zip(charges, sigmas, epsilons, strict=True))]
    atoms += [("CA", "C", 0.25, 0.37, 0.8), ("OA", "O", -0.65, 0.3, 0.7), ("HA", "H", 0.4, 0.1, 0.05)]

    def each(template):
        return "".join(template.format(*atom) for atom in atoms)

    def residue(name, own):
        names = "".join(f'<Atom name="{atom[0]}" type="{atom[0]}"/>' for atom in own)
        bonds = "".join(f'<Bond from="{k}" to="{k + 1}"/>' for k in range(len(own) - 1))
        return f'<Residue name="{name}">{names}{bonds}</Residue>'

    lj = each('<Atom type="{0}" sigma="{3}" epsilon="{4}"/>')
    lj += '<NBFixPair type1="CA" type2="OA" sigma="0.29" epsilon="1.9"/>'
    standard = '<Atom type="{0}" charge="{2}" ' + (
        'sigma="1" epsilon="0"/>' if tables else 'sigma="{3}" epsilon="{4}"/>'
    )
    return f"""<ForceField>
<AtomTypes>{each('<Type name="{0}" class="{0}" element="{1}" mass="12"/>')}</AtomTypes>
<Residues>{residue("DYE", atoms[:5])}{residue("TRI", atoms[5:])}</Residues>
<HarmonicBondForce><Bond type1="D0" type2="D1" length="{length}" k="2e5"/>
<Bond type1="" type2="" length="0.15" k="2e5"/></HarmonicBondForce>
<HarmonicAngleForce><Angle type1="D0" type2="D1" type3="D2" angle="{np.radians(angle)}" k="400"/>
<Angle type1="" type2="" type3="" angle="1.9" k="400"/></HarmonicAngleForce>
<PeriodicTorsionForce><Proper type1="D0" type2="D1" type3="D2" type4="D3" periodicity1="3" phase1="0" k1="{barrier}"
periodicity2="2" phase2="3.14" k2="1"/></PeriodicTorsionForce>
<NonbondedForce coulomb14scale="0.8333" lj14scale="0.5">{each(standard)}</NonbondedForce>
{f'<LennardJonesForce lj14scale="0.5" useDispersionCorrection="True">{lj}</LennardJonesForce>' * tables}
</ForceField>"""


def build(layout, folder, solvent=7, **options):
    """`layout` is (reader, combination rule, NBFIX); `options` go to createSystem, and none mean vacuum."""
    reader, rule, nbfix = layout
    systems, box = [], BOX if options else None
    for number, state in enumerate((GROUND, EXCITED)):
        path = folder / f"{number}-{solvent}.top"
        path.write_text(_top(state, rule, nbfix, reader == "gromacs", solvent))
        if reader in ("gromacs", "xml"):
            source = app.GromacsTopFile(str(path), periodicBoxVectors=box)
            if reader == "xml":
                systems.append(app.ForceField(io.StringIO(_xml(state, nbfix))).createSystem(source.topology, **options))
                continue
        else:
            source = parmed.load_file(str(path))
            source.box = None if box is None else [*10 * np.diag(box), 90, 90, 90]
            if reader == "amber":
                parmed.amber.AmberParm.from_structure(source).write_parm(str(path.with_suffix(".prmtop")))
                source = app.AmberPrmtopFile(str(path.with_suffix(".prmtop")))
        systems.append(source.createSystem(**options))
    return systems


def difference(ground, excited, positions):
    """OpenMM's own energy of one System less that of the other, each in a Context of its own."""
    first, second = (context_of(each, positions).getState(energy=True) for each in (ground, excited))
    return (second.getPotentialEnergy() - first.getPotentialEnergy())._value


def parts_by_hand(solution, vacuum, positions):
    """The Coulomb, Lennard-Jones and intramolecular parts, from the dye's two states in solution and in vacuum.

    In vacuum one solvent molecule stays, far off: OpenMM builds other 1-4 terms once no NBFIX pair is present.
    """
    alone = np.vstack([positions[:5], TRI + 1e4])
    intramolecular = difference(*vacuum, alone)
    lj = difference(*map(without_charges, solution), positions) - difference(*map(without_charges, vacuum), alone)
    return difference(*solution, positions) - intramolecular - lj, lj, intramolecular
