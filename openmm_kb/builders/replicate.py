"""Copies of one molecule's particles, constraints, virtual sites and bonded terms, added to a System.

ParmEd can multiply a Structure, but a System must first become one, and that keeps only the functional forms that
ParmEd knows: GROMOS bonds, other custom terms and most virtual sites would be lost. It is also an optional dependency.
"""

import copy

import openmm

from openmm_kb.core.errors import UnsupportedForceError
from openmm_kb.core.internals import bare
from openmm_kb.core.read_pair_model import force_label, is_nonbonded

# The word in each force's methods, and the number of atom indices that its terms start with.
_TERMS = {
    "HarmonicBondForce": ("Bond", 2),
    "CustomBondForce": ("Bond", 2),
    "HarmonicAngleForce": ("Angle", 3),
    "CustomAngleForce": ("Angle", 3),
    "PeriodicTorsionForce": ("Torsion", 4),
    "RBTorsionForce": ("Torsion", 4),
    "CustomTorsionForce": ("Torsion", 4),
}


def _repeated(force: openmm.Force, offsets: range) -> openmm.Force | None:
    """The force with its terms at every offset; None if it has no terms."""
    kind = type(force).__name__
    if kind == "CMMotionRemover" or (kind == "CMAPTorsionForce" and force.getNumTorsions() == 0):
        return None
    if kind == "CMAPTorsionForce":
        word, atoms = "Torsion", slice(1, 9)
    elif kind in _TERMS:
        word, atoms = _TERMS[kind][0], slice(0, _TERMS[kind][1])
    else:
        raise UnsupportedForceError(f"cannot replicate {force_label(force)}; build the whole System yourself")
    terms = [getattr(force, f"get{word}Parameters")(k) for k in range(getattr(force, f"getNum{word}s")())]
    terms = [[bare(value) for value in term] for term in terms]
    result = copy.deepcopy(force)
    replace, add = getattr(result, f"set{word}Parameters"), getattr(result, f"add{word}")
    for offset in offsets:
        for k, term in enumerate(terms):
            moved = list(term)
            moved[atoms] = [atom + offset for atom in term[atoms]]
            if offset == offsets[0]:
                replace(k, *moved)
            else:
                add(*moved)
    return result if terms else None


def _moved_site(site: openmm.VirtualSite, offset: int) -> openmm.VirtualSite:
    atoms = [site.getParticle(k) + offset for k in range(site.getNumParticles())]
    if isinstance(site, openmm.TwoParticleAverageSite | openmm.ThreeParticleAverageSite):
        return type(site)(*atoms, *map(site.getWeight, range(len(atoms))))
    if isinstance(site, openmm.OutOfPlaneSite):
        return type(site)(*atoms, site.getWeight12(), site.getWeight13(), site.getWeightCross())
    if isinstance(site, openmm.LocalCoordinatesSite):
        weights = site.getOriginWeights(), site.getXWeights(), site.getYWeights()
        return type(site)(atoms, *weights, site.getLocalPosition())
    raise UnsupportedForceError(f"cannot replicate a {type(site).__name__}; build the whole System yourself")


def add_copies(target: openmm.System, molecule: openmm.System, copies: int) -> None:
    """Add everything but the nonbonded forces to `target`, `copies` times."""
    size = molecule.getNumParticles()
    offsets = range(target.getNumParticles(), target.getNumParticles() + copies * size, size)
    masses = [molecule.getParticleMass(k) for k in range(size)]
    constraints = [molecule.getConstraintParameters(k) for k in range(molecule.getNumConstraints())]
    sites = {k: molecule.getVirtualSite(k) for k in range(size) if molecule.isVirtualSite(k)}
    for offset in offsets:
        for mass in masses:
            target.addParticle(mass)
        for first, second, length in constraints:
            target.addConstraint(first + offset, second + offset, length)
        for atom, site in sites.items():
            target.setVirtualSite(atom + offset, _moved_site(site, offset))
    for force in molecule.getForces():
        if not is_nonbonded(force) and (repeated := _repeated(force, offsets)):
            target.addForce(repeated)
