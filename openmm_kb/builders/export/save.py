"""Saves a molecule's parameters, and reads each file back to check it."""

import shutil
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_kb.builders.assemble import assemble
from openmm_kb.builders.export.openmm_xml import force_field_xml
from openmm_kb.builders.export.with_parmed import write_amber, write_gromacs
from openmm_kb.builders.packing import positions_of
from openmm_kb.builders.templates import Molecule, MoleculeLike, load_molecule
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.internals import bare, state_vectors
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Floats
from openmm_kb.runs.contexts import scratch_context
from openmm_kb.runs.files import disk_errors

FORMATS = ("openmm", "amber", "gromacs")
_TOLERANCE = 0.02  # kJ/mol for a molecule, beside a relative 1e-5 for the digits that the files keep


def _pair_energies(molecule: Molecule, frames: Sequence[Floats]) -> Floats:
    context = scratch_context(assemble([(molecule, 2)], None, constraints=False)[1])
    energies = []
    for positions in frames:
        context.setPositions(positions)
        energies.append(bare(context.getState(energy=True).getPotentialEnergy()))
    return np.array(energies) / 2


def _check_same(molecule: Molecule, read: Molecule) -> None:
    """Compares the energies of pairs of distorted molecules in contact, to which every parameter contributes."""
    if read.system.getNumConstraints() != molecule.system.getNumConstraints():
        raise InputError(f"read back, {molecule.name} has other constraints; water must be named HOH to stay rigid")
    random, context = np.random.default_rng(0), scratch_context(molecule.system)
    frames = []
    for axis in np.eye(3):
        context.setPositions(positions_of(molecule))
        if not molecule.system.getNumConstraints():
            context.setPositions(random.normal(positions_of(molecule), 0.005))
        context.applyConstraints(1e-10)
        first = state_vectors(context.getState(positions=True), openmm.State.Positions)
        frames.append(np.vstack([first, first + axis * (np.ptp(first @ axis) + 0.3)]))
    own, theirs = _pair_energies(molecule, frames), _pair_energies(read, frames)
    if not np.allclose(theirs, own, rtol=1e-5, atol=_TOLERANCE):
        raise InputError(
            f"the format cannot hold all of {molecule.name}'s parameters: read back, its energy differs by "
            f"{np.abs(theirs - own).max():.2g} kJ/mol"
        )


def _write_openmm(molecule: Molecule, positions: Floats, stem: Path) -> None:
    with open(f"{stem}.pdb", "w") as file:
        app.PDBFile.writeFile(molecule.topology, 10 * positions, file)
    Path(f"{stem}-system.xml").write_text(openmm.XmlSerializer.serialize(molecule.system), "utf-8")
    if molecule.smiles is not None:
        Path(f"{stem}.xml").write_text(force_field_xml(molecule), "utf-8")


def _write(kind: str, molecule: Molecule, stem: Path) -> None:
    positions = np.array(positions_of(molecule))
    if kind == "openmm":
        _write_openmm(molecule, positions, stem)
        if molecule.smiles is not None:
            _check_same(molecule, load_molecule(f"{stem}.pdb", forcefield=f"{stem}.xml"))
    elif kind == "amber":
        write_amber(molecule, positions, stem)
        _check_same(molecule, load_molecule(f"{stem}.prmtop"))
    else:
        write_gromacs(molecule, positions, stem)
        _check_same(molecule, load_molecule(f"{stem}.top"))


def _formats(formats: str | Sequence[str] | None) -> list[str]:
    if formats is None:
        return list(FORMATS)
    names = [str(name).strip().lower() for name in ([formats] if isinstance(formats, str) else formats)]
    if not names or not set(names) <= set(FORMATS):
        raise InputError(f"the formats are {', '.join(FORMATS)}, not {formats!r}")
    return list(dict.fromkeys(names))


def _staged(molecule: Molecule, formats: str | Sequence[str] | None, scratch: Path) -> list[Path]:
    """The checked files, in a scratch folder. Unless formats are named, one that cannot be written is left out."""
    if not (molecule.name.isascii() and molecule.name.replace("_", "").rstrip("+-").isalnum()):
        raise InputError(f"{molecule.name!r} cannot name a file; load the molecule with a name of letters and digits")
    positions_of(molecule)
    files: list[Path] = []
    left_out: dict[str, list[str]] = {}
    for kind in _formats(formats):
        folder = Path(tempfile.mkdtemp(dir=scratch))
        try:
            _write(kind, molecule, folder / molecule.name)
        except InputError as error:
            if formats is not None or kind == "openmm":
                raise InputError(f"cannot save {molecule.name} for {kind}: {error}") from error
            left_out.setdefault(str(error), []).append(kind)
        else:
            files += sorted(folder.iterdir())
    for reason, kinds in left_out.items():
        warnings.warn(f"{molecule.name} is not saved for {' and '.join(kinds)}: {reason}", KBWarning, stacklevel=3)
    return files


def save_parameters(
    molecule: MoleculeLike | Sequence[MoleculeLike], out: FilePath, *, formats: str | Sequence[str] | None = None
) -> list[Path]:
    """Save a molecule's parameters and positions as files for OpenMM, Amber and GROMACS.

    The files are named after the residue. Each topology is read back, and must give the molecule's energy within
    0.02 kJ/mol. No file is overwritten, and a refusal writes none.

    Args:
        molecule: Whatever `load_molecule` takes, such as `smiles:CCO`; or a list of those, with different residue
            names.
        out: The folder, which is made if need be.
        formats: One or more of "openmm" (NAME.pdb, the serialized System NAME-system.xml, and for Sage's parameters the
            force field NAME.xml), "amber" (NAME.prmtop, NAME.inpcrd) and "gromacs" (NAME.top, NAME.gro). The last two
            need ParmEd. Default: all that can be written.

    Returns:
        The paths of the files.

    Raises:
        InputError: If a file exists, or a format that is named cannot hold the parameters or needs ParmEd.

    Warns:
        KBWarning: If no formats are named, and one is left out.

    Example:
        >>> acetamide = kb.load_molecule(smiles="CC(N)=O", name="ACM")
        >>> [path.name for path in kb.save_parameters(acetamide, "acetamide", formats="openmm")]
        ['ACM-system.xml', 'ACM.pdb', 'ACM.xml']
    """
    sources: Sequence[Any] = molecule if isinstance(molecule, list | tuple) else [molecule]
    molecules = [load_molecule(source) for source in sources]
    names = [each.name for each in molecules]
    if len({name.lower() for name in names}) < len(names):
        raise InputError(f"two of {', '.join(names)} would share their files; load each with a name of its own")
    folder = Path(out).expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; the parameters are saved in a folder")
    with tempfile.TemporaryDirectory() as scratch:
        files = []
        for each in molecules:
            files += _staged(each, formats, Path(scratch))
        if taken := [file.name for file in files if (folder / file.name).exists()]:
            raise InputError(f"{folder} already holds {taken[0]}; choose another folder, or another residue name")
        with disk_errors(folder):
            folder.mkdir(parents=True, exist_ok=True)
            return [Path(shutil.copyfile(file, folder / file.name)) for file in files]
