"""The structure and motion of a liquid or a cluster: the result, its summary and its tables."""

import io
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from openmm_kb.core.curves import Curve
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.estimate import Estimate, doubts_of
from openmm_kb.core.tables import aligned_text, csv_text, set_aside
from openmm_kb.core.text import FilePath
from openmm_kb.core.timeseries import mean_estimate
from openmm_kb.core.units import Floats, Ints

VERSION = 1
ANGLE_BIN = 10  # degrees
UNITS = {"molecules": "", "contacts": "", "G": "nm", "cohesive_energy": "kJ/mol", "radius": "nm", "density": "g/cm³"}
COLUMNS = ("step", "time_ps", *UNITS)


@dataclass(frozen=True, eq=False, repr=False)
class Structure:
    """The structure and motion of one species. `print` gives a summary.

    `result["G"]` is a quantity frame by frame. All else leaves out the frames that were to be discarded.

    Attributes:
        columns: Frame by frame: step, time_ps, molecules, contacts, G (nm), cohesive_energy (kJ/mol), radius (nm)
            and density (g/cm³).
        curves: By name, such as "rdf", "g_distribution" and "msd".
        angles: For each molecular axis, the number of pairs by bin of distance and by 10° of angle.
        relations: The share of the pairs that each symmetry operation fits best.
        rotation_times: For each axis, the time in ps at which its correlation falls to 0.2.
        fit: The shortest and the longest lag, in ps, that gave the diffusion coefficient.
        notes: What could not be measured, or needs a second look.
    """

    columns: Mapping[str, Floats]
    curves: Mapping[str, Curve]
    angles: Mapping[str, Ints]
    relations: Mapping[str, Estimate]
    rotation_times: Mapping[str, Estimate]
    fit: tuple[float, float]
    notes: tuple[str, ...]
    _diffusion: Estimate
    _doubts: tuple[str, ...]
    _first: int  # the first row that is not discarded

    @property
    def diffusion(self) -> Estimate:
        """The self-diffusion coefficient in nm²/ps, which is 10⁻⁶ m²/s. It warns if the motion was not diffusion.

        In a periodic box it is that of the box's size, without the correction of Yeh and Hummer (2004).
        """
        for doubt in self._doubts:
            warnings.warn(doubt, KBWarning, stacklevel=2)
        return self._diffusion

    def __getitem__(self, name: str) -> Floats:
        if name not in self.columns:
            raise InputError(f"there is no column {name!r}; choose one of {', '.join(self.columns)}")
        return self.columns[name]

    def mean(self, name: str) -> Estimate:
        """A mean over the frames that are not discarded.

        Args:
            name: One of `columns`.

        Returns:
            The mean, with an error that allows for the frames' correlation; NaN if any frame lacks the value.
        """
        values, unit = self[name][self._first :], UNITS.get(name, "")
        if np.isnan(values).any():
            return Estimate(math.nan, math.nan, unit)
        mean = mean_estimate(values - values[0], unit)  # so that a constant has no error from rounding
        return replace(mean, value=mean.value + float(values[0]))

    def _summary(self) -> dict[str, Estimate]:
        rows = {name: self.mean(name) for name in UNITS} | {"diffusion": self._diffusion}
        rows |= {f"rotation time {label}": time for label, time in self.rotation_times.items()}
        rows |= {f"share {kind}": share for kind, share in self.relations.items()}
        return {name: value for name, value in rows.items() if not math.isnan(value.value)}

    def _all_notes(self) -> tuple[str, ...]:
        return self.notes + doubts_of(self._summary())

    def __repr__(self) -> str:
        return f"<Structure: {len(self['step']):,} frames, {len(self.curves)} curves; print() gives its means>"

    def __str__(self) -> str:
        return "\n".join([aligned_text(self._summary().items()), *(f"Note: {note}." for note in self._all_notes())])

    def plot(self, file: FilePath | None = None) -> Any:
        """Every curve, and the quantities against time.

        Args:
            file: Where to save the picture. Default: nowhere.

        Returns:
            The matplotlib Figure.
        """
        from openmm_kb.aggregation.structure.plots import plot_structure

        return plot_structure(self, file)

    def _tables(self) -> Iterator[tuple[str, tuple[str, ...], Any]]:
        summary = [(name, e.value, e.error, e.unit, "") for name, e in self._summary().items()]
        notes = [("note", "", "", "", note) for note in self._all_notes()]
        yield "summary", ("quantity", "value", "error", "unit", "note"), summary + notes
        yield "frames", COLUMNS, np.array([self[name] for name in COLUMNS]).T.tolist()
        points = [
            (name, *point, curve.x_unit, curve.unit)
            for name, curve in self.curves.items()
            for point in np.column_stack([curve.x, curve.y, curve.error]).tolist()
        ]
        yield "curves", ("curve", "x", "y", "error", "x_unit", "unit"), points
        cells = [
            (label, float(self.curves["rdf"].x[shell]), ANGLE_BIN * (angle + 0.5), pairs)
            for label, counts in self.angles.items()
            for (shell, angle), pairs in np.ndenumerate(counts)
        ]
        yield "angles", ("axis", "distance_nm", "angle_degrees", "pairs"), cells

    def save(self, out: FilePath) -> None:
        """Writes structure.png and four structure-*.csv tables. An older file that differs is renamed.

        Args:
            out: The folder, which is made if need be.
        """
        picture = io.BytesIO()
        self.plot().savefig(picture, format="png")
        files = {"structure.png": picture.getvalue()}
        for name, header, rows in self._tables():
            text = csv_text([(*header, "format_version"), *((*row, VERSION) for row in rows)])
            files[f"structure-{name}.csv"] = text.encode()
        try:
            Path(out).mkdir(parents=True, exist_ok=True)
            for name, content in files.items():
                path = Path(out) / name
                if not path.is_file() or path.read_bytes() != content:
                    set_aside(path)
                    path.write_bytes(content)
        except OSError as error:
            raise InputError(f"cannot write to the folder {out}: {error.strerror}") from None
