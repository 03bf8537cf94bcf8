"""`openmm-kb parameters`: a molecule's force field as files for OpenMM, Amber and GROMACS."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from openmm_kb.cli.options import MOLECULE_KINDS, ForceFields
from openmm_kb.core.errors import InputError

_FORMATS = "openmm, amber or gromacs; may be repeated. By default all that can be written."


def command(
    out: Annotated[Path, Option(help="The folder for the files. None is overwritten.")],
    molecule: Annotated[str | None, Argument(help=f"A crystal's CIF, or {MOLECULE_KINDS}.")] = None,
    smiles: Annotated[str | None, Option(metavar="TEXT", help="The molecule as a SMILES.")] = None,
    name: Annotated[str | None, Option(help="The residue name, which also names the files.")] = None,
    formats: Annotated[list[str] | None, Option("--format", metavar="NAME", help=_FORMATS)] = None,
    forcefield: ForceFields = None,
) -> None:
    """Save a molecule's parameters for OpenMM, Amber and GROMACS.

    A SMILES, a structure file or a crystal is given OpenFF Sage's. Each kind of molecule or ion gets its own files.
    """
    from openmm_kb.builders.export.save import save_parameters
    from openmm_kb.builders.templates import load_molecule, load_molecules

    if (molecule is None) == (smiles is None):
        raise InputError("give either a molecule's name or file, or --smiles, and not both")
    source = molecule or f"smiles:{smiles}"
    if Path(source).suffix.lower() in (".cif", ".res", ".ins"):
        from openmm_kb.builders.kinds import check_forcefield_used
        from openmm_kb.crystals.cif.read import read_crystal
        from openmm_kb.crystals.match import match_crystal

        check_forcefield_used([source], forcefield)
        kinds = list(match_crystal(read_crystal(source)).species)
    else:
        kinds = load_molecules([source], forcefield=forcefield)
    if name is not None:
        if len(kinds) > 1:
            raise InputError(f"--name is for one molecule, and {source} holds {len(kinds)} kinds")
        kinds = [load_molecule(kinds[0], name=name)]
    paths = save_parameters(kinds, out, formats=formats or None)
    for kind in kinds:
        print(kind)
    print(f"Saved in {out}: {', '.join(path.name for path in paths)}")
