"""openmm-kb likelihood: rank order parameters by how well they predict the outcomes of shots."""

import fnmatch
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from openmm_kb.core.errors import InputError, KBWarning


def _read(source: Path, outcome: str | None, ignore: list[str], with_rates: bool | None) -> Any:
    from openmm_kb.nucleation.likelihood.shot_table import ShotTable, read_shot_table

    if not source.is_dir():
        table = read_shot_table(source, outcome=outcome, ignore=ignore, with_rates=with_rates)
        for note in table.notes:
            warnings.warn(note, KBWarning, stacklevel=1)
        return table
    from openmm_kb.nucleation.shooting.result import open_shots

    if outcome is not None:
        raise InputError("--outcome names a column of a CSV file; a run directory has its own outcomes")
    run = open_shots(source)
    if not run.cvs:
        raise InputError(f"{source} has no order parameters yet; store some with open_shots(...).add(order_parameters)")
    if unknown := set(ignore) - set(run.cvs):
        raise InputError(f"{source} has no order parameter {min(unknown)!r} to ignore")
    cvs = {name: values for name, values in run.cvs.items() if name not in ignore}
    return ShotTable(cvs, run.reached_b, run.reactive, run.rates, run.chain)


def _matching(names: list[str], patterns: list[str]) -> list[str]:
    found = [[name for name in names if fnmatch.fnmatchcase(name, pattern) or name == pattern] for pattern in patterns]
    for pattern, matches in zip(patterns, found, strict=True):
        if not matches:
            raise InputError(f"--only {pattern} matches no candidate; they begin {', '.join(names[:8])}")
    return [name for name in names if not patterns or any(name in matches for matches in found)]


def _check_new(files: list[Path]) -> None:
    for file in files:
        if file.exists() or files.count(file) > 1:
            raise InputError(f"{file} would be overwritten; remove it or choose another name")
        if not file.parent.is_dir():
            raise InputError(f"there is no folder {file.parent} to hold {file.name}")


def _ranking_csv(fit: Any) -> str:
    from openmm_kb.core.tables import csv_text

    width = max(len(entry.names) for entry in fit.ranking)
    terms = [f"term_{index + 1}" for index in range(width)]
    rows: list[list[Any]] = [
        [*terms, "log_likelihood", "score", "transition_state", "transition_state_error", "format_version"]
    ]
    for entry in fit.ranking:
        state = [entry.transition_state.value, entry.transition_state.error] if entry.transition_state else ["", ""]
        rows.append([*entry.names, *[""] * (width - len(entry.names)), entry.log_likelihood, entry.score, *state, 1])
    return csv_text(rows)


def command(
    source: Annotated[
        Path, Argument(help="A shooting run's directory, or a table of shots: CSV, or as ATESA or PLUMED writes it.")
    ],
    max_terms: Annotated[int, Option(help="The most order parameters in the coordinate.")] = 3,
    model: Annotated[str, Option(help="committor, transition_path or inertial.")] = "committor",
    search: Annotated[str, Option(help="greedy or exhaustive.")] = "greedy",
    outcome: Annotated[
        str | None, Option(help="The CSV's column of forward outcomes. [default: reached_b, forward, outcome or basin]")
    ] = None,
    only: Annotated[
        list[str] | None, Option(help="A candidate's name, or a pattern such as 'b/c*'. Repeatable.")
    ] = None,
    ignore: Annotated[list[str] | None, Option(help="A column to leave out. Repeatable.")] = None,
    with_rates: Annotated[
        bool | None,
        Option("--with-rates/--without-rates", help="Whether the second half of ATESA's columns are rates."),
    ] = None,
    discard: Annotated[int, Option(min=0, help="Leave out this many shots at the start of each chain.")] = 0,
    rows: Annotated[int, Option(min=1, help="Models listed for each number of terms.")] = 10,
    plot: Annotated[Path | None, Option(help="Save the plot in this new file: .png, .pdf or .svg.")] = None,
    table: Annotated[Path | None, Option(help="Save the whole ranking in this new CSV file.")] = None,
    bootstrap: Annotated[int, Option(help="Resamples behind the errors; 0 uses the likelihood's curvature.")] = 500,
    seed: Annotated[int, Option(help="For the resampling.")] = 0,
) -> None:
    """Fit a reaction coordinate to the outcomes of shots, and rank the candidates."""
    import numpy as np

    from openmm_kb.nucleation.likelihood.maximize import maximize_likelihood

    _check_new([file for file in (plot, table) if file])
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot must end in .png, .pdf or .svg, not {plot.name!r}")
    shots, model = _read(source, outcome, ignore or [], with_rates), model.replace("-", "_")
    if model == "transition_path" and shots.reactive is None:
        raise InputError(f"the model transition_path needs a column named backward, reactive or accepted in {source}")
    if model == "inertial" and not shots.rates:
        raise InputError(
            f"the inertial model needs a column d(NAME)/dt for each candidate NAME in {source}; "
            "for a table from ATESA, give --with-rates"
        )
    reached_b = np.array(shots.reached_b)
    chains = np.zeros(len(reached_b)) if shots.chains is None else shots.chains
    for chain in np.unique(chains) if discard else ():
        reached_b[np.flatnonzero(chains == chain)[:discard]] = np.nan
    names = _matching(list(shots.cvs), only or [])
    fit = maximize_likelihood(
        {name: shots.cvs[name] for name in names},
        reached_b,
        max_terms,
        model=model,
        search=search,
        reactive=shots.reactive if model == "transition_path" else None,
        rates=shots.rates if model == "inertial" else None,
        chains=shots.chains,
        bootstrap=bootstrap,
        seed=seed,
    )
    print(f"{len(names)} candidates; {fit.shots} of {len(reached_b)} shots used\n\n{fit.table(rows)}\n\n{fit}")
    if table:
        table.write_text(_ranking_csv(fit), encoding="utf-8")
    if plot:
        fit.plot(plot)
