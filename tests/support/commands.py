"""The command line, run in this process, and its tables."""

import csv

import pytest

from openmm_kb.cli.main import main


def cli(*arguments):
    """The exit status."""
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))
