"""Molecules placed at random in a periodic cube, by Packmol."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from packmol.cli import get_binary_path

from openmm_kb.builders.assemble import Contents
from openmm_kb.builders.templates import Molecule
from openmm_kb.core.chemistry.molecular_volume import molecular_volume
from openmm_kb.core.errors import InputError, SimulationError
from openmm_kb.core.units import Floats

_RADII = {1: 0.12, 6: 0.17, 7: 0.155, 8: 0.152, 9: 0.147}  # van der Waals (Bondi 1964), nm; 0.18 for the rest
PACKING = 0.58  # about the fraction of a liquid that its molecules fill


def positions_of(molecule: Molecule) -> Floats:
    if molecule.positions is None:
        raise InputError(f"molecule {molecule.name} has no coordinates; name a coordinate file for it")
    return molecule.positions


def atom_radii(molecule: Molecule) -> Floats:
    """Van der Waals radii in nm. A virtual site has none."""
    numbers = [atom.element.atomic_number if atom.element else 0 for atom in molecule.topology.atoms()]
    return np.array([0.0 if molecule.system.isVirtualSite(k) else _RADII.get(n, 0.18) for k, n in enumerate(numbers)])


def liquid_volume(molecule: Molecule) -> float:
    """A first guess at the volume of one molecule in its liquid, from the union of its atoms' spheres."""
    numbers = [atom.element.atomic_number if atom.element else 0 for atom in molecule.topology.atoms()]
    if not any(numbers):
        raise InputError(f"molecule {molecule.name} has no elements to estimate its volume from; give a density")
    return molecular_volume(numbers, positions_of(molecule)) / PACKING


def pack(contents: Contents, side: float, seed: int) -> Floats:
    """Positions of whole molecules, in order, with no two atoms of different molecules much closer than 0.2 nm."""
    script = [
        "tolerance 2.0", "precision 0.1", "nloop 100", "filetype xyz", "output packed.xyz",
        f"seed {seed % 2**30}", f"pbc {10 * side:.6f} {10 * side:.6f} {10 * side:.6f}",
    ]  # fmt: skip
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for k, (molecule, copies) in enumerate(contents):
            atoms = [f"C {x:.6f} {y:.6f} {z:.6f}" for x, y, z in 10 * positions_of(molecule)]
            (folder / f"{k}.xyz").write_text("\n".join([str(len(atoms)), "molecule", *atoms, ""]))
            script += [f"structure {k}.xyz", f"number {copies}", "end structure"]
        (folder / "input").write_text("\n".join([*script, ""]))
        with (folder / "input").open() as stream:
            run = subprocess.run([get_binary_path()], stdin=stream, cwd=folder, capture_output=True, check=False)
        if run.returncode != 0 or not (folder / "packed.xyz").exists():
            raise SimulationError(
                f"Packmol could not fit the molecules into a box of {side:.2f} nm (exit code {run.returncode}); "
                "start from a lower density"
            )
        return np.loadtxt(folder / "packed.xyz", skiprows=2, usecols=(1, 2, 3), ndmin=2) / 10
