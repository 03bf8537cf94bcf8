"""The static energies and shapes, as text and as files."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from openmm_kb.core.errors import InputError
from openmm_kb.core.tables import aligned_text, csv_text
from openmm_kb.core.text import FilePath
from openmm_kb.crystals.faces import face_name, layer_spacing
from openmm_kb.crystals.shape import Shape
from openmm_kb.runs.directory import FORMAT, RunDirectory

if TYPE_CHECKING:
    from openmm_kb.surfaces.static import StaticSurfaces

_MOST_FOLDERS = 1000
_PARTS = ("total", "gamma", "lj", "coulomb", "lj_tail", "coulomb_tail")


def _shapes(result: "StaticSurfaces") -> dict[str, Shape | None]:
    return {"bfdh": result.bfdh, "growth": result.growth, "wulff": result.wulff}


def _areas(shape: Shape | None) -> str:
    if shape is None:
        return "none, as the faces do not enclose one"
    shares = sorted(shape.area_fractions.items(), key=lambda item: -item[1].value)
    return ", ".join(f"{{{face_name(face)}}} {100 * share.value:.1f} %" for face, share in shares)


def describe(result: "StaticSurfaces", every_cut: bool = False, problems: bool = True) -> str:
    rows = [["face", "total γ", "attachment", "with cutoffs", "LJ", "Coulomb", "LJ tail", "Coulomb tail"]]
    rows[0] += ["layers", "gap", "dipole"]
    for face, cuts in result.cuts.items():
        for cut in cuts if every_cut else cuts[:1]:
            total, *parts = (f"{getattr(cut, part):.1f}" for part in _PARTS)
            attachment = f"{result.attachment_energies[face]:.1f}" if cut.rank == 1 else "-"
            lengths = [f"{length:.3f}" for length in (layer_spacing(result.crystal, face), cut.gap)]
            rows.append([f"({cut.name})", total, attachment, *parts, *lengths, f"{abs(cut.dipole):.2f}"])
    lines = [
        f"Lattice energy: {result.lattice_energy:.1f} kJ/mol of {result.formula_unit}, rigid, in {result.force_field}",
        "",
        "Static γ and its parts in mJ/m², attachment energy in kJ/mol, lengths in nm, and a layer's dipole in D/nm²",
        aligned_text(rows),
        "",
        f"BFDH shape: {_areas(result.bfdh)}",
        f"Growth shape: {_areas(result.growth)}",
        f"Wulff shape: {_areas(result.wulff)}",
        *result.notes,
    ]
    if problems:
        lines += [f"Warning: {problem}" for problem in result.problems]
    return "\n".join(lines)


def _table(result: "StaticSurfaces") -> str:
    header = ["h", "k", "l", "cut", *(f"{part}_mJ_m2" for part in _PARTS), "attachment_kJ_mol", "lattice_kJ_mol"]
    header += ["layers_nm", "gap_nm", "dipole_D_nm2", "problems", "force_field", "format_version"]
    rows: list[list[Any]] = [list(header)]
    for face, cuts in result.cuts.items():
        for cut in cuts:
            energies = [
                *(getattr(cut, part) for part in _PARTS),
                result.attachment_energies[face],
                result.lattice_energy,
            ]
            geometry = [layer_spacing(result.crystal, face), cut.gap, cut.dipole]
            rows.append([*face, cut.rank, *energies, *geometry, "; ".join(cut.problems), result.force_field, FORMAT])
    return csv_text(rows)


def _free_folder(out: Path, inputs: dict[str, Any]) -> RunDirectory:
    for number in range(1, _MOST_FOLDERS):
        try:
            return RunDirectory(out if number == 1 else f"{out}-{number}", "static surfaces", inputs)
        except InputError:
            continue
    raise InputError(f"neither {out} nor any numbered folder beside it is free; choose another")


def save(result: "StaticSurfaces", out: FilePath) -> str:
    molecules = "".join(f"Perceived: {smiles}\n" for smiles in result.smiles)
    summary = f"{result.crystal}\n{molecules}{describe(result, every_cut=True)}\n"
    with _free_folder(Path(out).expanduser().absolute(), {"summary": summary.splitlines()}) as run:
        run.write_text("summary.txt", summary)
        run.write_text("cuts.csv", _table(result))
        with run.writing("shapes.png") as path:
            result.plot(path)
        for name, shape in _shapes(result).items():
            if shape is not None:
                shape.save(run.path / f"{name}.obj")
                shape.save(run.path / f"{name}.cif")
    return str(run.path)
