import dataclasses
import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openmm
import pytest
from support.cleaving import gas

import openmm_kb as kb
from openmm_kb.forces import hamiltonian
from openmm_kb.runs.directory import RunDirectory
from openmm_kb.runs.fingerprint import differences, fingerprint

SCRIPT = """
import json, openmm_kb
from openmm_kb.runs.fingerprint import fingerprint
system = openmm_kb.load_molecule("benzoic-acid").system
print(json.dumps(fingerprint([system, *(openmm_kb.with_wolf(system, backend=b) for b in ("openmm", "numba"))])))
"""


def test_a_forcefields_system_is_the_same_input_in_every_process():
    runs = (
        subprocess.check_output([sys.executable, "-c", SCRIPT], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    )
    first, second = map(json.loads, runs)
    assert first == second


def tabulated(types, table, energy="a(t1, t2)/r^12"):
    system, force = openmm.System(), openmm.CustomNonbondedForce(energy)
    force.addPerParticleParameter("t")
    force.addTabulatedFunction("a", openmm.Discrete2DFunction(2, 2, np.ravel(table)))
    for kind in types:
        system.addParticle(1)
        force.addParticle([kind])
    system.addForce(force)
    return fingerprint(system)


def test_only_the_numbering_of_types_is_ignored():
    table, swapped = [[1.0, 2], [2, 3]], [[3.0, 2], [2, 1]]
    assert tabulated([0, 0, 1], table) == tabulated([1, 1, 0], swapped)
    assert tabulated([0, 0, 1], table) != tabulated([1, 1, 0], table)
    assert tabulated([0, 0, 1], table) != tabulated([0, 1, 1], table)
    assert tabulated([0, 0, 1], table, "t1*t2*a(t1, t2)") != tabulated([1, 1, 0], swapped, "t1*t2*a(t1, t2)")


def tuned_systems(charge=0.5, cutoff=1.0, threads=None):
    """Every number is exact in binary, so that the records are the same on every machine."""
    system = gas([charge, -charge], [0.25, 0.25], [1, 1], 4 * np.eye(3), [(0, 1)])
    options = {"backend": "numba", "lj_cutoff": cutoff, "threads": threads}
    return {
        "wolf": kb.with_wolf(system, dispersion_correction=False, **options),
        "cleaved": kb.cleave(system, [[1, 1, 1], [1, 1, 1.25]], **options).system,
        "whole": kb.with_molecular_cutoff(system, cutoff, dispersion_correction=False, threads=threads),
    }


def test_tuned_systems_match_the_records_of_the_first_release():
    """Users' manifests hold such records. If this fails, change the code: the file must stay as it is."""
    stored = json.loads(Path(__file__).with_name("tuned_fingerprints.json").read_text())
    assert not list(differences(stored, fingerprint(tuned_systems())))


def test_a_tuned_force_counts_by_its_inputs():
    stored = fingerprint(tuned_systems())
    assert fingerprint(tuned_systems(threads=3)) == stored
    for change, word in (({"charge": 0.25}, "charges"), ({"cutoff": 1.25}, "cutoff (was 1.0, now 1.25)")):
        changed = list(differences(stored, fingerprint(tuned_systems(**change))))
        assert [line.partition(":")[0] for line in changed if word in line] == list(stored)


@dataclasses.dataclass(frozen=True, eq=False)
class LaterHamiltonian(hamiltonian.Hamiltonian):
    shifted: bool = False


def test_a_run_resumes_after_the_code_of_a_tuned_force_has_grown(tmp_path, monkeypatch):
    RunDirectory(tmp_path, "test", tuned_systems()).close()
    before = openmm.XmlSerializer.serialize(tuned_systems()["wolf"])
    monkeypatch.setattr(hamiltonian, "Hamiltonian", LaterHamiltonian)
    assert openmm.XmlSerializer.serialize(tuned_systems()["wolf"]) != before
    with RunDirectory(tmp_path, "test", tuned_systems()) as run:
        assert run.resumed
    monkeypatch.setattr(hamiltonian, "Hamiltonian", functools.partial(LaterHamiltonian, shifted=True))
    with pytest.raises(kb.InputError, match=r"shifted \(new\)"):
        RunDirectory(tmp_path, "test", tuned_systems())


@pytest.mark.parametrize("copies", [None, 40])
def test_a_new_field_of_a_dataclass_matters_only_away_from_its_default(copies):
    old = dataclasses.make_dataclass("Settings", ["a"])
    new = dataclasses.make_dataclass(
        "Settings", ["a", ("b", int, 2), ("c", list, dataclasses.field(default_factory=list))]
    )

    def changed(stored, given):
        stored, given = (fingerprint(x if copies is None else [x] * copies) for x in (stored, given))
        return bool(list(differences(json.loads(json.dumps(stored)), given)))

    assert not changed(old(1), new(1))
    assert changed(old(1), new(1, 3))
    assert changed(new(1, 3), new(1))
    assert changed(old(1), new(2))


def test_a_changed_default_is_another_input():
    old, new = (dataclasses.make_dataclass("Settings", [("a", int, default)]) for default in (1, 2))
    assert list(differences(fingerprint(old()), fingerprint(new()))) == ["a (was 1, now 2)"]
