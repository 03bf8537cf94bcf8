"""An integral over windows, as JSON and CSV."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from openmm_kb.core.estimate import Estimate
from openmm_kb.core.tables import csv_text
from openmm_kb.core.units import Floats
from openmm_kb.runs.directory import FORMAT
from openmm_kb.sampling.windows.integration import Integral


def plain(estimate: Estimate) -> dict[str, Any]:
    """For JSON, which has no NaN. `doubt` is there only if there is one."""
    fields = {key: None if value != value else value for key, value in asdict(estimate).items()}
    if not estimate.doubt:
        del fields["doubt"]
    return fields


def integrand_table(found: Integral, names: Sequence[str], unit: str, more: Mapping[str, Floats] | None = None) -> str:
    """A row for each window. `names` are the components', and `unit` is spelled as in a column's name."""
    columns = {"lambda": found.windows}
    for name, part in zip(("total", *names), (found.total, *found.components.values()), strict=True):
        columns |= {f"{name}_{unit}": part.means, f"{name}_error": part.errors}
    columns |= {"forward": found.total.forward, "backward": found.total.backward}
    columns |= {"overlap_with_next": np.append(found.overlap, np.nan), **(more or {})}
    rows = ([*row, FORMAT] for row in zip(*columns.values(), strict=True))
    return csv_text([[*columns, "format_version"], *rows])
