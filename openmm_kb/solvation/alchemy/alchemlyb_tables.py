"""The samples in solution, in the layout of alchemlyb's two tables."""

from typing import Any

import numpy as np

from openmm_kb.builders.files import reading
from openmm_kb.core.errors import InputError
from openmm_kb.core.tables import csv_text
from openmm_kb.core.text import FilePath
from openmm_kb.core.units import BOLTZMANN
from openmm_kb.runs.directory import FORMAT
from openmm_kb.runs.files import Folder
from openmm_kb.solvation.alchemy.report import SolvationLeg

_LAYOUT = "alchemlyb/layout.json"
_TABLES = ("alchemlyb/u_nk.csv", "alchemlyb/dHdl.csv")


def write_tables(leg: SolvationLeg, temperature: float, sample_time: float, folder: Folder) -> None:
    """Each stage has its own λ from 0 to 1, as in GROMACS, so that a trapezoid rule never reaches across a kink."""
    path, samples, kt = leg.path, leg.samples, BOLTZMANN * temperature
    names = [f"{stage.name}-lambda" for stage in path.stages]
    states = [[round(stage.progress(value), 9) for stage in path.stages] for value in samples.values.tolist()]
    widths = np.array([[(own == s) * (s.high - s.low) for s in path.stages] for own in path.components.values()])
    headers = ["(" + ", ".join(map(str, state)) + ")" for state in states], [stage.name for stage in path.stages]
    tables: list[list[Any]] = [[["time", *names, *header, "format_version"]] for header in headers]
    for window, (value, pair) in enumerate(zip(samples.values, samples.sweeps, strict=True)):
        rows = np.concatenate(pair)
        energies = np.column_stack([path.energies(other, rows) for other in samples.values])
        blocks = energies - energies[:, [window]], path.derivatives(value, rows) @ widths
        for table, block in zip(tables, blocks, strict=True):
            table += [[k * sample_time, *states[window], *row, FORMAT] for k, row in enumerate((block / kt).tolist())]
    for name, table in zip(_TABLES, tables, strict=True):
        folder.write_text(name, csv_text(table))
    layout = {"temperature": temperature, "lambdas": names, "states": states, "stages": headers[1]}
    folder.write_json(_LAYOUT, {"format": FORMAT, **layout})


def alchemlyb_tables(out: FilePath) -> tuple[Any, Any]:
    """The samples of a solvation run, ready for alchemlyb's estimators. It needs pandas.

    Args:
        out: The folder of a finished run of `solvation_free_energy` or `mixing_free_energy`.

    Returns:
        The DataFrames u_nk and dHdl. They are in kT, without the equilibration, and not yet decorrelated.

    Raises:
        InputError: If the folder holds no finished run, or pandas is missing.

    Example:
        >>> u_nk, dhdl = kb.alchemlyb_tables("acetamide")  # doctest: +SKIP
    """
    folder = Folder(out)
    if not all(map(folder.exists, (_LAYOUT, *_TABLES))):
        raise InputError(f"{out} holds no finished solvation run; give the folder that was its `out`")
    layout = folder.read_json(_LAYOUT)
    if layout["format"] > FORMAT:
        raise InputError(f"{out} has format {layout['format']}, newer than this version's {FORMAT}; upgrade openmm-kb")
    try:
        import pandas
    except ImportError:
        raise InputError("alchemlyb's tables need pandas, which `pip install alchemlyb` brings") from None
    index, tables = ["time", *layout["lambdas"]], []
    states = [tuple(state) if len(state) > 1 else state[0] for state in layout["states"]]
    for name, columns in zip(_TABLES, (states, layout["stages"]), strict=True):
        with reading(folder.path / name, "a table of samples"):
            rows = np.loadtxt(folder.path / name, delimiter=",", skiprows=1)
            keys = pandas.MultiIndex.from_arrays(rows[:, : len(index)].T, names=index)
            tables.append(pandas.DataFrame(rows[:, len(index) : -1], keys, pandas.Index(columns, tupleize_cols=False)))
        tables[-1].attrs = {"temperature": layout["temperature"], "energy_unit": "kT"}
    return tables[0], tables[1]
