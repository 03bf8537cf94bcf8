"""What the reader makes of whole systems and bare itps, what it refuses, and the layout that stored runs know."""

import numpy as np
import openmm
import pytest
from openmm import app
from support.tops import CHAIN, CHAIN_SHAPE, END, FIELD, WATER, WATER_SHAPE, changed, write_top

import openmm_kb as kb
from openmm_kb.builders.assemble import assemble, terms_between
from openmm_kb.builders.files import read_files, read_molecules
from openmm_kb.builders.gromacs import lines
from openmm_kb.builders.gromacs.layout import same_terms
from openmm_kb.core.read_pair_model import read_pair_model

GROMOS = {"1 2 yes 0.5 0.8333": "1 1 no 1 1", "0.34 0.45": "0.0028 4.3e-6", "0.30 0.71": "0.0021 1.5e-6"}
GROMOS |= {"0.11 0.06": "0 0", "0.315 0.64": "0.0025 2.4e-6", "2 3 1 0.142 270000": "2 3 2 0.142 8e6"}
GROMOS[";types"] = (
    "[ nonbond_params ]\nos c3 1 2e-3 3e-6\nos ow 1 2e-3 4e-6\n[ pairtypes ]\nho c3 1 0 0\nos os 1 2e-3 7e-7"
)


@pytest.mark.parametrize("changes", [{}, {"1 2 yes": "1 3 yes"}, GROMOS], ids=["Amber", "OPLS", "GROMOS"])
def test_a_file_that_openmm_reads_rightly_keeps_openmms_layout(changes, tmp_path):
    top = write_top(tmp_path / "all.top", changes, "Chain 2\nSOL 3")
    theirs = app.GromacsTopFile(str(top), periodicBoxVectors=3 * np.eye(3)).createSystem(
        app.PME, constraints=app.HBonds
    )
    topology, ours, _, _ = read_files(top, box=3 * np.eye(3))
    assert openmm.XmlSerializer.serialize(ours) == openmm.XmlSerializer.serialize(theirs)
    assert [(atom.residue.name, atom.name) for atom in topology.atoms()][-3] == ("SOL", "OW")
    assert topology.getNumBonds() == 2 * 5 + 3 * 2


@pytest.mark.parametrize("name", ["SOL", "TIP3", "OPC3"])
def test_water_is_rigid_as_its_file_says_whatever_its_name(name, tmp_path):
    for extra, constraints in (("", 3), ("#define FLEXIBLE", 0)):
        top = write_top(tmp_path / "water.top", {"1 SOL": f"1 {name}", ";types": extra}, "SOL 1")
        assert kb.load_molecule(top).system.getNumConstraints() == constraints


def test_a_water_that_is_closed_by_a_bond_is_built_rigid(tmp_path):
    changes = {";types": "#define FLEXIBLE", "[ angles ]\n2 1 3 1 104.52 628.02": "2 3 1 0.15139 502416"}
    water = kb.load_molecule(write_top(tmp_path / "water.top", changes, "SOL 1"))
    assert (water.topology.getNumBonds(), assemble([(water, 1)], None)[1].getNumConstraints()) == (2, 3)


def test_molecules_of_a_whole_system(tmp_path):
    top = write_top(tmp_path / "all.top", None, "Chain 2\nSOL 1\nChain 0")
    positions = np.vstack([CHAIN_SHAPE, CHAIN_SHAPE + 1, WATER_SHAPE + 2]).round(3)
    rows = "".join(f"{1:5d}RES  {'A':>5}{1:5d}{x:8.3f}{y:8.3f}{z:8.3f}\n" for x, y, z in positions)
    top.with_suffix(".gro").write_text(f"\n15\n{rows}3 3 3\n")
    assert [kind.copies for kind in read_molecules(top)] == [2, 1]
    assert kb.load_molecule(f"{top}:sol").positions == pytest.approx(positions[12:])
    assert kb.load_molecule(f"{top}:CHN").positions == pytest.approx(positions[:6])
    with pytest.raises(kb.InputError, match="no molecule DMS; it has Chain, SOL"):
        kb.load_molecule(f"{top}:DMS")


def test_an_itp_as_each_program_writes_it(tmp_path, monkeypatch):
    opls = {"1 2 yes 0.5 0.8333": "1 3 yes 0.5 0.5"}
    wanted = kb.load_molecule(write_top(tmp_path / "whole.top", opls)).system
    field = changed(FIELD, opls)
    defaults, types = field.split("[ atomtypes ]")
    own_types = "[ atomtypes ]" + types + CHAIN
    named = {f"{name} ": f"opls_80{k} " for k, name in enumerate(["c3", "os", "ho", "ow", "hw", "lp"])}
    files = {
        "LigParGen/one.itp": changed(own_types, named),
        "acpype/one.itp": own_types,
        "acpype/one.top": defaults + '#include "one.itp"\n' + END + "Chain 1\n",
        "CHARMM-GUI/one.itp": CHAIN,
        "CHARMM-GUI/forcefield.itp": field,
        "ATB/one.itp": CHAIN,
        "library/made_up.ff/forcefield.itp": '#include "types.itp"\n',
        "library/made_up.ff/types.itp": field,
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text.replace("\n", "\r\n"), encoding="utf-16")
    monkeypatch.setenv("GMXLIB", str(tmp_path / "library"))
    for folder in ("LigParGen", "acpype", "CHARMM-GUI"):
        assert same_terms(kb.load_molecule(tmp_path / folder / "one.itp").system, wanted)
    assert same_terms(kb.load_molecule(tmp_path / "ATB/one.itp", forcefield="made_up.ff").system, wanted)
    with pytest.raises(kb.InputError, match=r"no \[ defaults \].*--forcefield"):
        kb.load_molecule(tmp_path / "ATB/one.itp")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1 2 yes", "2 2 yes", "only 12-6"),
        ("2 3 4 1 110 560", "2 3 4 10 110 560", "function 10"),
        ("2 3 4 1 110 560", "2 3 9 1 110 560", "numbered 1 to 6"),
        ("2 3 4 1 110 560", "2 3 4 1 110,5 560", "110,5 is not a number"),
        ("2 3 4 1 110 560", "2 3 4 1 110", "takes 2 parameters"),
        ("2 3 4 1 110 560", "2 3 4 2 ga_15", "ga_15 is not defined"),
        ("2 3 4 1 110 560", "2 3 4", "no . angletypes . has function 1 for the types os c3 c3"),
        ("3 c3 1 CHN", "3 cx 1 CHN", "has the type cx"),
        (";terms", "[ position_restraints ]\n1 1 500 500 500", "not supported"),
        (";terms", "[ virtual_sites2 ]\n6 4 5 1 1.5", "must have no mass"),
        (";terms", "[ intermolecular_interactions ]\n[ bonds ]\n1 6 6 0.4 100", "not supported"),
        (";types", '#include "gone.itp"', "GMXLIB"),
        (";types", '#include "bad.top"', "includes itself"),
        (";types", "#ifdef POSRES", "no #endif"),
        (";types", "#define A A A\n[ bondtypes ]\nA", "without end"),
    ],
)
def test_a_refusal_names_the_line(old, new, cause, tmp_path):
    top = write_top(tmp_path / "bad.top", {old: new})
    text = top.read_text()
    number = text[: text.index(new) + len(new)].count("\n") + 1
    with pytest.raises(kb.InputError, match=rf"bad.top, line {number} .*{cause}"):
        kb.load_molecule(top)


def test_the_size_limit_counts_the_includes(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "LIMIT_MB", 0.01)
    (tmp_path / "long.itp").write_text(";" * 4000)
    with pytest.raises(kb.InputError, match="the limit"):
        kb.load_molecule(write_top(tmp_path / "one.top", {";types": '#include "long.itp"\n' * 3}))


def ion(folder, name, rule, sigma, extra=""):
    types = f"[ defaults ]\n1 {rule}\n[ atomtypes ]\n{name} 23 0 A {sigma} 0.25\n{extra}\n"
    (folder / f"{name}.itp").write_text(f"{types}[ moleculetype ]\n{name} 1\n[ atoms ]\n1 {name} 1 {name} NA 1\n")
    return kb.load_molecule(folder / f"{name}.itp")


def sigma_between(first, second):
    model = read_pair_model(assemble([(first, 1), (second, 1)], None)[1])
    return model.sigma()[model.types[0], model.types[first.system.getNumParticles()]]


def test_terms_between_species_are_those_that_their_files_state(tmp_path):
    assert sigma_between(ion(tmp_path, "A", 3, 0.2), ion(tmp_path, "B", 3, 0.8)) == pytest.approx(0.4)
    assert sigma_between(ion(tmp_path, "A", 2, 0.2), ion(tmp_path, "B", 2, 0.8)) == pytest.approx(0.5)
    assert sigma_between(ion(tmp_path, "A", 3, 0.2), kb.load_molecule("water")) == pytest.approx(0.2510, abs=1e-4)
    special = ion(tmp_path, "A", 2, 0.2, "B 23 0 A 0.315 0.64\n[ nonbond_params ]\nB A 1 0.33 0.1")
    partner = ion(tmp_path, "B", 2, 0.315, "B 23 0 A 0.315 0.64")
    assert sigma_between(special, partner) == sigma_between(partner, special) == pytest.approx(0.33)
    assert list(terms_between([special, partner])) == ["terms between species"]
    assert terms_between([ion(tmp_path, "A", 2, 0.2), partner]) == {}
    for other in (ion(tmp_path, "B", 2, 0.8), kb.load_molecule("water")):
        with pytest.warns(kb.KBWarning, match="special Lennard-Jones terms with its type B"):
            sigma_between(special, other)
    with pytest.raises(kb.InputError, match="no common Lennard-Jones mixing rule"):
        sigma_between(ion(tmp_path, "A", 2, 0.2), ion(tmp_path, "B", 3, 0.8))
    with pytest.raises(kb.InputError, match="state different"):
        sigma_between(special, ion(tmp_path, "B", 2, 0.3, "B 23 0 A 0.315 0.64\n[ nonbond_params ]\nA B 1 0.4 0.1"))


def test_a_molecule_whose_system_was_changed_mixes_by_its_new_terms(tmp_path):
    (tmp_path / "water.itp").write_text(FIELD + WATER)
    water = kb.load_molecule(tmp_path / "water.itp")
    water.system.getForce(0).setParticleParameters(0, -0.834, 0.4, 0.6)
    assert sigma_between(water, ion(tmp_path, "A", 2, 0.2)) == pytest.approx(0.3)
