from pathlib import Path

import pytest
from matplotlib.figure import Figure


@pytest.fixture
def blank_figures(monkeypatch):
    """Drawing takes longer than these runs, and the tests of the commands check it."""
    monkeypatch.setattr(Figure, "savefig", lambda self, file, **_: isinstance(file, Path) and file.touch())
