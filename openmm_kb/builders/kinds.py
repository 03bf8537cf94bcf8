"""The one rule for which files serve as a topology, and for which force-field files go with each."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from openmm_kb.core.errors import InputError
from openmm_kb.core.text import FilePath

ForceFieldFiles: TypeAlias = FilePath | Sequence[FilePath] | None

_KINDS = {
    **dict.fromkeys((".prmtop", ".parm7", ".parm", ".prm7"), "amber"),
    ".top": "top",
    ".itp": "itp",
    ".psf": "psf",
    **dict.fromkeys((".pdb", ".ent"), "pdb"),
    ".gro": "gro",
    **dict.fromkeys((".sdf", ".sd", ".mol", ".mol2"), "structure"),
}
_REMEDIES = {
    ".tpr": "give the top that it was made from, or a gro (gmx editconf -f run.tpr -o run.gro)",
    ".data": "for a LAMMPS run, give a pdb or a psf with the same atoms in the order of their ids",
    ".lmp": "for a LAMMPS run, give a pdb or a psf with the same atoms in the order of their ids",
    ".xml": "XML goes beside a pdb, as its force field or its System",
}
_CHARMM = (".prm", ".par", ".rtf", ".str", ".inp", ".top")


def split_choice(source: FilePath) -> tuple[Path, str | None]:
    """The file, and the NAME of FILE:NAME, which picks one molecule out of a whole system's file."""
    file, _, name = os.fspath(source).rpartition(":")
    if name and Path(file).suffix.lower() in _KINDS and not os.path.exists(source):
        return Path(file), name
    return Path(source), None


def kind_of(source: object) -> str | None:
    """By the suffix: amber, top, itp, psf, pdb, gro or structure. None for all else, such as a name or a SMILES."""
    if not isinstance(source, str | os.PathLike) or str(source).lower().startswith("smiles:"):
        return None
    return _KINDS.get(split_choice(source)[0].suffix.lower())


def topology_kind(path: Path) -> str:
    """As `kind_of`, for a file that must be a topology. Amber's files may end in .top too."""
    kind = kind_of(path)
    if kind is None:
        remedy = _REMEDIES.get(path.suffix.lower(), "use a prmtop, top, itp, psf, pdb, gro, sdf, mol or mol2")
        raise InputError(f"{path} is no known kind of topology; {remedy}")
    if kind == "top":
        with path.open("rb") as file:
            if b"%FLAG" in file.read(4000).replace(b"\0", b""):
                return "amber"
    return kind


def listed(forcefield: ForceFieldFiles) -> list[str]:
    if not forcefield:
        return []
    files = [forcefield] if isinstance(forcefield, str | os.PathLike) else forcefield
    return [os.fspath(file) for file in files]


def _serves(file: str) -> tuple[str, ...]:
    suffix = Path(file).suffix.lower()
    if suffix in (".itp", ".ff"):
        return ("itp",)
    return ("psf",) if suffix in _CHARMM else ("pdb", "gro")


def forcefield_for(source: object, forcefield: ForceFieldFiles) -> list[str]:
    """Those of the files that suit this source: XML for a pdb or gro, CHARMM's for a psf, GROMACS's for an itp."""
    return [file for file in listed(forcefield) if kind_of(source) in _serves(file)]


def check_forcefield_used(sources: Sequence[object], forcefield: ForceFieldFiles) -> None:
    """Refuses a force-field file that none of the sources takes."""
    used = {file for source in sources for file in forcefield_for(source, forcefield)}
    for file in listed(forcefield):
        if file not in used:
            raise InputError(
                f"the force field {file} is for molecules in {_serves(file)[0].upper()} files, and there is none; a "
                "prmtop, a top, a structure or a built-in molecule has its own parameters, so leave it out"
            )
