"""The surface free energies of a crystal's faces, as a result, a table and files."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from openmm_kb.core.errors import InputError
from openmm_kb.core.estimate import Estimate
from openmm_kb.core.tables import aligned_text, csv_text
from openmm_kb.core.text import FilePath
from openmm_kb.crystals.cuts import Cut
from openmm_kb.crystals.faces import Face, as_face, face_name
from openmm_kb.crystals.mean_cell import EquilibratedCrystal
from openmm_kb.crystals.shape import Shape
from openmm_kb.runs.directory import FORMAT
from openmm_kb.runs.files import Folder
from openmm_kb.sampling.windows.plots import plot_integrands
from openmm_kb.surfaces.free_energy import SurfaceEnergy


def lowest_per_face(cuts: Mapping[str, Cut], energies: Mapping[str, SurfaceEnergy]) -> dict[Face, str]:
    """For each face that has a positive γ, the name of its cut with the lowest."""
    usable = [name for name in energies if energies[name].gamma.value > 0]
    ranked = sorted(usable, key=lambda name: -energies[name].gamma.value)
    best = {cuts[name].face: name for name in ranked}
    return {cuts[name].face: name for name in usable if name in best.values()}


@dataclass(frozen=True, eq=False, repr=False)
class CrystalSurfaces(Mapping[str, SurfaceEnergy]):
    """Each face's SurfaceEnergy, as `result["001"]` or `result[0, 0, 1]`.

    `cuts` holds the cut of each, with its static estimate. `equilibrium` is None if the cell was kept as given, and
    `shape` if the faces do not enclose one. `problems` gathers every reason for doubt.
    """

    energies: Mapping[str, SurfaceEnergy]
    cuts: Mapping[str, Cut]
    equilibrium: EquilibratedCrystal | None
    shape: Shape | None
    notes: tuple[str, ...]
    problems: tuple[str, ...]

    def __getitem__(self, face: Any) -> SurfaceEnergy:
        try:
            name = face.name if isinstance(face, Cut) else str(face).removesuffix(":1")
            return self.energies[name if name in self.energies else face_name(as_face(face))]
        except (InputError, KeyError):
            raise KeyError(f"{face!r} is not among the faces {', '.join(self)}") from None

    def __iter__(self) -> Iterator[str]:
        return iter(self.energies)

    def __len__(self) -> int:
        return len(self.energies)

    def _shares(self) -> dict[str, Estimate]:
        best = lowest_per_face(self.cuts, self.energies)
        return {best[face]: share for face, share in self.shape.area_fractions.items()} if self.shape else {}

    def __repr__(self) -> str:
        shares = {name: Estimate(100 * s.value, 100 * s.error) for name, s in self._shares().items()}
        rows = [("face", "γ", "γ_LJ", "γ_Coulomb", "γ by MBAR", "LJ tail", "static", "area (%)")]
        for name, each in self.items():
            gamma, lj, coulomb, mbar = (
                str(Estimate(e.value, e.error)) for e in (each.gamma, each.lj, each.coulomb, each.mbar)
            )
            tail, static = f"{each.lj_tail:.1f}", f"{self.cuts[name].gamma:.1f}"
            rows.append((f"({name})", gamma, lj, coulomb, mbar, tail, static, str(shares.get(name, "-"))))
        heading = "Surface free energies in mJ/m². The Lennard-Jones tail is not part of γ."
        remarks = [*self.notes, *(f"Warning: {problem}" for problem in self.problems)]
        parts = [str(self.equilibrium or ""), f"{heading}\n{aligned_text(rows)}", "\n".join(remarks)]
        return "\n\n".join(filter(None, parts))

    def plot(self, file: FilePath | None = None) -> Any:
        """A matplotlib Figure of each face's integrands, saved if a file is named."""
        return plot_integrands({name: each for name, each in self.items() if each.integral}, file)


def write_report(result: CrystalSurfaces, folder: Folder) -> None:
    """summary.txt, surfaces.csv, integrands.png and, if there is a shape, shape.png."""
    parts = ("gamma", "lj", "coulomb", "mbar")
    header = ["h", "k", "l", "cut", *(f"{part}_{what}" for part in parts for what in ("mJ_m2", "error"))]
    header += ["lj_tail_mJ_m2", "static_mJ_m2", "area_fraction", "area_fraction_error", "problems", "format_version"]
    rows: list[list[Any]] = [list(header)]
    shares = result._shares()
    for name, each in result.items():
        cut, share = result.cuts[name], shares.get(name, Estimate(math.nan, math.nan))
        numbers = [number for part in parts for number in (getattr(each, part).value, getattr(each, part).error)]
        problems = [*(result.equilibrium.problems if result.equilibrium else ()), *cut.problems, *each.problems]
        rest = [each.lj_tail, cut.gamma, share.value, share.error, "; ".join(problems), FORMAT]
        rows.append([*cut.face, cut.rank, *numbers, *rest])
    folder.write_text("surfaces.csv", csv_text(rows))
    folder.write_text("summary.txt", f"{result}\n")
    with folder.writing("integrands.png") as path:
        result.plot(path)
    if result.shape:
        with folder.writing("shape.png") as path:
            result.shape.plot().savefig(path)
    else:
        (folder.path / "shape.png").unlink(missing_ok=True)  # of an earlier choice of faces
