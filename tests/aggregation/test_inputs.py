"""Inputs that once gave a wrong number in silence, accelerated Systems, and runs that release 0.1.0 began."""

import copy
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support import stored
from support.layouts import mixture

import openmm_kb as kb

pytestmark = pytest.mark.filterwarnings("ignore::openmm_kb.KBWarning")
BOX = 2.5 * np.eye(3)
RUN = {"temperature": 200, "duration": 0.008, "frame_time": 0.002, "equilibration": 0, "seed": 1, **stored.QUIET}


def test_positions_in_angstroms_are_refused_everywhere(tmp_path):
    topology, system, positions = mixture(1, 3)
    calls = [
        lambda x: kb.PairEnergies(system).compute(x, None),
        lambda x: kb.Aggregates(topology).compute(x, None),
        lambda x: kb.trajectory_structure(x, topology, system, species="MEO", progress=False),
        lambda x: kb.with_wall(system, x),
        lambda x: kb.compare_bias(topology, system, x, None, window=(None, -1), interval=2, out=tmp_path, **RUN),
        lambda x: kb.run_cluster(topology, system, x, None, out=tmp_path, **RUN),
    ]
    for call in calls:
        with pytest.raises(kb.InputError, match="ångströms"):
            call(10 * positions)
    assert not list(tmp_path.iterdir())


def test_frozen_molecules_keep_their_weight_and_stay_out_of_the_diffusion():
    topology, system, positions = mixture(0, 8, BOX)
    frozen = copy.deepcopy(system)
    for atom in range(15):  # two molecules and a half
        frozen.setParticleMass(atom, 0)
    plain, held = (kb.Aggregates(topology, each).compute(positions, BOX) for each in (system, frozen))
    assert dict(held.values) == pytest.approx(dict(plain.values))
    frames = [kb.Frame(positions + 0.01 * step * (np.arange(48) >= 18)[:, None] * [1, 0, 0], BOX) for step in range(10)]
    structure = kb.trajectory_structure(frames, topology, frozen, frame_time=1, progress=False)
    assert structure["density"][0] == pytest.approx(plain.values["density"])
    assert structure.curves["msd"].y[2] == pytest.approx(0.02**2)


@pytest.mark.usefixtures("blank_figures")
def test_a_cluster_of_two_substances_with_one_name_is_analysed_by_substance():
    topology, system, positions = mixture(2, 3)
    for residue in topology.residues():
        residue.name = "UNK"
    for species, molecules in ((None, 2), ("smiles:CO", 3)):
        runs = kb.run_cluster(topology, system, positions, None, species=species, platform="Reference", **RUN)
        assert runs.means("molecules")["unbiased"].value == molecules


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_an_accelerated_system_gives_what_its_original_gives(tmp_path):
    topology, system, positions = mixture(4, 8)
    options = {"window": (None, -1), "interval": 2, "evaporation": "remove", "hold": True, "platform": "CPU", **RUN}
    options["equilibration"] = 0.002
    first, again = (
        kb.run_cluster(topology, each, positions, None, species="BZA", out=tmp_path / name, **options).biased[0]
        for name, each in (("plain", system), ("fast", kb.accelerate(system)))
    )
    np.testing.assert_allclose(first.aggregates["e_uv"], again.aggregates["e_uv"], rtol=1e-5)
    energies = [kb.PairEnergies(each).compute(positions, None).total for each in (system, kb.accelerate(system))]
    np.testing.assert_array_equal(*energies)


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.parametrize("driver", ["bias", "cluster"])
@pytest.mark.parametrize("platform", ["Reference", pytest.param("OpenCL", marks=pytest.mark.slow)], indirect=True)
def test_a_run_of_the_first_release_goes_on(driver, platform, tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "stored" / "format-1.zip") as archive:
        archive.extractall(tmp_path, [name for name in archive.namelist() if name.startswith("bias_and_cluster")])
    out = tmp_path / "bias_and_cluster" / driver
    before = kb.read_aggregates(out / "biased-1-aggregates.csv")["e_uu"]
    options = {"window": (None, -0.5), "temperature": 20, "duration": 0.6, "timestep": 0.02, "equilibration": 0}
    options |= {"frame_time": 0.1, "platform": platform, "out": out, **stored.QUIET}
    if driver == "bias":
        kb.compare_bias(*stored.argon(False), stored.GRID, None, **options)
    else:
        kb.run_cluster(*stored.argon(False), stored.GRID, None, species="A", **options)
    after = kb.read_aggregates(out / "biased-1-aggregates.csv")["e_uu"]
    assert after[:4].tolist() == before.tolist()
    expected = {"bias": [-2.67084959, -2.740548633], "cluster": [-0.7137743103, -0.7902627848]}  # by release 0.1.0
    assert after[4:] == pytest.approx(expected[driver], rel=1e-5)
