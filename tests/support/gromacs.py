"""Energies from GROMACS itself, term by term, and the same terms of an OpenMM System."""

import collections
import copy
import re
import shutil
import subprocess

import numpy as np
import openmm
from conftest import missing

# Nothing is cut off, shifted or constrained.
_MDP = """nsteps = 0
continuation = yes
verlet-buffer-tolerance = -1
rlist = 4.5
rcoulomb = 4.5
rvdw = 4.5
coulombtype = cut-off
coulomb-modifier = none
vdw-modifier = none
"""
_THEIRS = {
    "bonds": ("Bond", "G96Bond", "Morse", "Harmonic Pot."),
    "angles": ("Angle", "G96Angle", "U-B"),
    "periodic": ("Proper Dih.", "Per. Imp. Dih."),
    "series": ("Ryckaert-Bell.", "Fourier Dih."),
    "impropers": ("Improper Dih.",),
    "cmap": ("CMAP Dih.",),
    "lj": ("LJ-14", "LJ (SR)"),
    "coulomb": ("Coulomb-14", "Coulomb (SR)"),
    "total": ("Potential",),
}
_OURS = {"Nonbonded|LennardJones": "lj", "Bond": "bonds", "Angle": "angles", "RB": "series", "CMAP": "cmap"}
_OURS |= {"HarmonicTorsion": "impropers", "Torsion": "periodic"}


def gmx(folder, *words, answers=""):
    program = shutil.which("gmx_d") or missing("GROMACS in double precision, gmx_d, is not installed")
    command = [program, "-quiet", "-nobackup", *words]
    done = subprocess.run(command, cwd=folder, input=answers, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def gromacs_terms(top, positions):
    """GROMACS places the virtual sites itself."""
    rows = "".join(f"{1:5d}RES  {'A':>5}{1:5d}{x:15.10f}{y:15.10f}{z:15.10f}\n" for x, y, z in positions + 5)
    (top.parent / "frame.gro").write_text(f"frame\n{len(positions)}\n{rows}10 10 10\n")
    (top.parent / "grompp.mdp").write_text(_MDP)
    gmx(top.parent, "grompp", "-p", top.name, "-c", "frame.gro", "-maxwarn", "20")
    gmx(top.parent, "mdrun", "-rerun", "frame.gro", "-rerunvsite", "-nt", "1")
    gmx(top.parent, "energy", "-dp", answers=" ".join(map(str, range(1, 20))) + "\n\n")
    table = (top.parent / "energy.xvg").read_text()
    found = dict(
        zip(re.findall(r's\d+ legend "(.*)"', table), map(float, table.splitlines()[-1].split()[1:]), strict=True)
    )
    terms = {term: sum(found.get(name, 0) for name in names) for term, names in _THEIRS.items()}
    if "U-B" in found:  # which GROMACS counts with the angles, and OpenMM with the bonds
        terms["bonds and angles"] = terms.pop("bonds") + terms.pop("angles")
    return terms


def openmm_terms(system, positions, platform=None):
    system = copy.deepcopy(system)
    for group, force in enumerate(system.getForces()):
        force.setForceGroup(group)
    platform = platform or openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
    context.setPositions(np.asarray(positions))
    context.computeVirtualSites()

    def energy(groups=-1):
        return context.getState(energy=True, groups=groups).getPotentialEnergy()._value

    terms = collections.defaultdict(float, total=energy())
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce):
            for k in range(force.getNumParticles()):
                force.setParticleParameters(k, 0, *force.getParticleParameters(k)[1:])
            for k in range(force.getNumExceptions()):
                a, b, _, *rest = force.getExceptionParameters(k)
                force.setExceptionParameters(k, a, b, 0, *rest)
    context.reinitialize(preserveState=True)
    terms["coulomb"] = terms["total"] - energy()
    for group, force in enumerate(system.getForces()):
        terms[next((term for word, term in _OURS.items() if re.search(word, force.getName())), "")] += energy({group})
    terms["bonds and angles"] = terms["bonds"] + terms["angles"]
    return terms
