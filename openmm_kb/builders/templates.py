"""One molecule with its force field: built in, from the user's files, or with Sage's from its structure alone."""

import functools
import itertools
import json
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import openmm
from openmm import app

from openmm_kb.builders.builtin import BUILT_IN, PROTEIN_STREAM_PYRIDINE, BuiltIn, built_in_molecule, tip3p
from openmm_kb.builders.files import FileMolecule, read_molecules
from openmm_kb.builders.from_parmed import is_structure, structure_molecules
from openmm_kb.builders.kinds import ForceFieldFiles, check_forcefield_used, forcefield_for, kind_of
from openmm_kb.core.computations import original_system
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import Floats, freeze
from openmm_kb.runs.directory import MANIFEST

_SMILES = "smiles:"
_CGENFF, _PROTEIN_STREAM = "CHARMM36 (CGenFF)", "CHARMM36 (the protein stream's pyridine)"


@dataclass(frozen=True, eq=False)
class Molecule:
    """One molecule in vacuum with its force field, as `load_molecule` returns it.

    Attributes:
        name: Its residue name.
        topology: Its atoms and bonds.
        system: Its parameters, with no cutoff. Bonds to hydrogen are not constrained, except in rigid water.
        positions: One row for each atom, in nm. None if no file gave any.
        force_field: Where the parameters come from, in words. None if that is unknown.
        smiles: Its canonical SMILES, if it has Sage's parameters; otherwise None.
        rules: What its file states about Lennard-Jones terms with other molecules, or None. It is for the package's
            own use.

    Example:
        >>> print(kb.load_molecule(smiles="CC(N)=O"))
        Molecule MOL, CC(N)=O: 9 atoms, OpenFF Sage 2.3.0 with AshGC charges
    """

    name: str
    topology: app.Topology
    system: openmm.System
    positions: Floats | None
    force_field: str | None = None
    smiles: str | None = None
    rules: Any = None

    def __post_init__(self) -> None:
        freeze(self)
        object.__setattr__(self, "system", original_system(self.system))

    def __repr__(self) -> str:
        head = f"Molecule {self.name}, {self.smiles}" if self.smiles else f"Molecule {self.name}"
        return f"{head}: {self.system.getNumParticles()} atoms, {force_field_names([self])}"


MoleculeLike: TypeAlias = FilePath | Molecule


def force_field_names(molecules: Iterable[Molecule]) -> str:
    """The distinct force fields, in words."""
    return "; ".join(dict.fromkeys(molecule.force_field or "the user's parameters" for molecule in molecules))


@functools.cache
def _built_in(entry: BuiltIn) -> Molecule:
    force_field = _PROTEIN_STREAM if entry == PROTEIN_STREAM_PYRIDINE else _CGENFF
    return Molecule(entry.residue, *built_in_molecule(entry), force_field)


@functools.cache
def water(charmm: bool = False) -> Molecule:
    return Molecule("HOH", *tip3p(charmm), "CHARMM's TIP3P" if charmm else "TIP3P")


def water_for(companions: Iterable[Molecule]) -> Molecule:
    return water(charmm=any((molecule.force_field or "").startswith("CHARMM") for molecule in companions))


def _key(source: object) -> str | None:
    """A name as the built-in ones are spelled."""
    if not isinstance(source, str | os.PathLike):
        return None
    return str(source).strip().lower().replace("_", "-").replace(" ", "-")


def is_water(source: object) -> bool:
    return _key(source) == "water"


def sage_molecule(mol: Any, *, name: str | None = None) -> Molecule:
    """One connected RDKit molecule, with all its hydrogens, given Sage's parameters. Its atoms keep their order."""
    from openmm_kb.builders.structures import read  # RDKit is imported only for those who need it

    return _from_structure(read.as_given(mol), name)


def _from_structure(structure: Any, name: str | None = None) -> Molecule:
    from openmm_kb.builders.sage import chemistry, system, table

    topology = system.sage_topology(structure.mol, name)
    smiles = chemistry.smiles_of(structure.mol)
    name = next(topology.residues()).name
    return Molecule(name, topology, structure.system, structure.positions, table.FORCE_FIELD, smiles)


def _from_file(found: FileMolecule) -> Molecule:
    name = next(found.topology.residues()).name
    return Molecule(name, found.topology, found.system, found.positions, found.force_field, None, found.rules)


def _with_sage(source: FilePath, single: bool) -> list[Molecule]:
    from openmm_kb.builders.structures import read

    text = str(source)
    if kind_of(source) == "structure":
        drawn = read.drawn_in_file(source, single)
    else:
        drawn = read.drawn_in_smiles(text[len(_SMILES) :], single)
    return [_from_structure(read.completed(one)) for one in drawn]


def _kinds_in(source: Any, coordinates: FilePath | None, forcefield: ForceFieldFiles, single: bool) -> list[Molecule]:
    """Each kind of molecule in the source. With `single`, it must hold one molecule."""
    if isinstance(source, Molecule):
        return [source]
    key = _key(source)
    if key is None and not is_structure(source):
        raise InputError(f"a molecule is a name, a file, a Molecule or a ParmEd Structure, not {type(source).__name__}")
    drawn = kind_of(source) == "structure" or (key or "").startswith(_SMILES)
    if (key is None or key in (*BUILT_IN, "water") or drawn) and (coordinates is not None or forcefield):
        raise InputError(
            f"{source} takes no coordinates or force field, like all that is built in, given Sage's parameters or "
            "read by ParmEd; give a topology in its place"
        )
    if drawn:
        return _with_sage(source, single)
    if key == "water":
        return [water(charmm=False)]
    if key in BUILT_IN:
        return [_built_in(BUILT_IN[key])]
    if key is not None and not Path(source).suffix:
        raise InputError(
            f"{source} is neither a built-in molecule ({', '.join(BUILT_IN)}, water) nor a file such as an sdf, mol2, "
            f"prmtop, top or pdb; a SMILES is written as '{_SMILES}CCO'"
        )
    found = structure_molecules(source) if key is None else read_molecules(source, coordinates, forcefield)
    molecules = list(map(_from_file, found))
    if single and (total := sum(kind.copies for kind in found)) != 1:
        names = ", ".join(molecule.name for molecule in molecules)
        if key is None:
            raise InputError(f"the Structure holds {total} molecules ({names}); take one from its split()")
        raise InputError(f"{source} holds {total} molecules ({names}); pick one as {source}:{molecules[0].name}")
    return molecules


def load_molecule(
    source: MoleculeLike | None = None,
    *,
    smiles: str | None = None,
    coordinates: FilePath | None = None,
    forcefield: ForceFieldFiles = None,
    name: str | None = None,
) -> Molecule:
    """One molecule with its force field.

    A SMILES, or an SDF, MOL or MOL2 file, is given the parameters of OpenFF Sage 2.3.0 and its AshGC charges. A file's
    atoms keep their order and positions, and hydrogens that it lacks come after them. A SMILES or a flat drawing gets
    the lowest in energy of a few seeded conformers, the same at every call. Other files bring their own parameters.

    Args:
        source: A built-in name: benzoic-acid, methanol, benzene, pyridine or dmso, from CGenFF, or water, which is
            TIP3P. Or a file: SDF, MOL, MOL2, Amber prmtop, GROMACS top or itp, CHARMM PSF, or PDB. `FILE:2` picks one
            record of an SDF or MOL2 file, and `FILE:NAME` one molecule of a whole system. Or the text `smiles:CCO`, a
            `parmed.Structure`, or a `Molecule`. Default: none, for use with `smiles`.
        smiles: The molecule as a SMILES, in place of `source`. Default: none.
        coordinates: The file of positions for a topology. Default: the inpcrd, rst7, gro or pdb file of the same stem.
        forcefield: ForceField XML files for a PDB file, or the parameter files for a PSF or an itp. Default: none.
        name: Replaces the residue name. Default: the source's own, which is MOL for a SMILES or a structure file.

    Returns:
        The molecule, with its Topology, its System in vacuum, and its positions in nm.

    Raises:
        InputError: If the source cannot be read or holds several molecules, or if Sage does not cover one of its
            elements or groups.

    Warns:
        KBWarning: If hydrogens or coordinates were made up for a file, or a stereocentre had to be chosen.

    References:
        The Open Force Field Initiative, Sage 2.3.0, doi:10.5281/zenodo.18228115.

    Example:
        >>> acetamide = kb.load_molecule(smiles="CC(N)=O", name="ACM")
        >>> acetamide.positions.shape
        (9, 3)
        >>> kb.load_molecule("paracetamol.sdf")  # doctest: +SKIP
    """
    if (source is None) == (smiles is None):
        raise InputError("give either a molecule's name or file, or smiles=, and not both")
    if smiles is not None:
        if not isinstance(smiles, str):
            raise InputError(f"smiles must be text, not {type(smiles).__name__}")
        source = _SMILES + smiles
    (molecule,) = _kinds_in(source, coordinates, forcefield, single=True)
    return molecule if name is None else _renamed(molecule, name)


def load_molecules(sources: Sequence[MoleculeLike], *, forcefield: ForceFieldFiles = None) -> list[Molecule]:
    """Every kind of molecule in each source, in order, with "water" in the variant that suits the others."""
    check_forcefield_used(sources, forcefield)
    groups = [[] if is_water(s) else _kinds_in(s, None, forcefield_for(s, forcefield), single=False) for s in sources]
    others = [molecule for group in groups for molecule in group]
    molecules: list[Molecule] = []
    for source, group in zip(sources, groups, strict=True):
        for molecule in group or [water_for(others)]:
            if molecule.smiles and molecule is not source and any(molecule.name == m.name for m in molecules):
                molecule = _renamed(molecule, f"M{len(molecules) + 1:02d}")
            molecules.append(molecule)
    return molecules


def _renamed(molecule: Molecule, name: str) -> Molecule:
    topology = app.Topology()
    residue = topology.addResidue(name, topology.addChain())
    atoms = [topology.addAtom(atom.name, atom.element, residue) for atom in molecule.topology.atoms()]
    for first, second in molecule.topology.bonds():
        topology.addBond(atoms[first.index], atoms[second.index])
    return replace(molecule, name=name, topology=topology)


def named_apart(solvents: Sequence[Molecule], taken: Sequence[str]) -> list[Molecule]:
    """The solvents, renamed SLV, SV2 and so on where one of their residue names is taken."""
    used = {*taken, *(solvent.name for solvent in solvents)}
    names = itertools.chain(["SLV"], (f"SV{k}" for k in itertools.count(2)))
    free = (name for name in names if name not in used)
    apart = []
    for solvent in solvents:
        clashes = any(residue.name in taken for residue in solvent.topology.residues())
        apart.append(_renamed(solvent, next(free)) if clashes else solvent)
    return apart


def begun_by_first_release(out: FilePath | None) -> bool:
    """Release 0.1.0 recorded no version of RDKit. Its own is no guide, since a checkout reports what is installed."""
    if out is None:
        return False
    try:
        return "rdkit" not in json.loads((Path(out).expanduser() / MANIFEST).read_bytes())["versions"]
    except (OSError, ValueError, KeyError, TypeError):  # the run directory reports a manifest that is damaged
        return False


def as_stored(source: Any, out: FilePath | None) -> Any:
    """The source, or what it meant to release 0.1.0 if that began the run in `out`, so that the run resumes."""
    built_in = isinstance(source, Molecule) and source.force_field == _CGENFF
    if not (built_in or _key(source) == "pyridine") or not begun_by_first_release(out):
        return source
    molecule = load_molecule(source)
    entry = next((entry for entry in BUILT_IN.values() if _built_in(entry).system is molecule.system), None)
    if entry == BUILT_IN["pyridine"]:
        warnings.warn(
            f"{out} was begun by release 0.1.0, and goes on with that release's pyridine, which is bound too strongly; "
            "use a new folder for CGenFF's",
            KBWarning,
            stacklevel=2,
        )
        molecule = _renamed(_built_in(PROTEIN_STREAM_PYRIDINE), molecule.name)
    if entry is not None and molecule.name != entry.residue:  # under another name it was not given CHARMM's water
        molecule = replace(molecule, force_field=None)
    return molecule
