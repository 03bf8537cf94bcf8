"""What earlier releases stored still opens, and the same call resumes it."""

import json
import zipfile
from pathlib import Path

import pytest
from support.stored import numbers

ARCHIVES = sorted(Path(__file__).with_name("stored").glob("*.zip"))
CASES = [
    pytest.param(archive, name, expected, id=f"{archive.stem}-{name}")
    for archive in ARCHIVES
    for name, expected in json.loads(zipfile.Path(archive, "numbers.json").read_text()).items()
]


@pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")  # the runs are too short to trust
@pytest.mark.parametrize(("archive", "name", "expected"), CASES)
def test_a_stored_run_gives_the_numbers_that_it_gave(archive, name, expected, tmp_path):
    with zipfile.ZipFile(archive) as stored:
        stored.extractall(tmp_path)
    recomputed = name in ("pickles", "tuned_systems", "accelerated_system")  # by a kernel that sums in single precision
    assert numbers(name, tmp_path) == pytest.approx(expected, rel=2e-5 if recomputed else 1e-6)
