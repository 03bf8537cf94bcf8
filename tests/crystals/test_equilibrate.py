"""The cell at constant pressure."""

import numpy as np
import openmm
import pytest
from openmm import app
from scipy.optimize import minimize_scalar
from support.crystals import TINY_POTENTIAL, cif_text, distances_within, read_cif, real_crystal

import openmm_kb as kb
from openmm_kb.builders.templates import Molecule
from openmm_kb.crystals.equilibrate import barostat

SIGMA, EPSILON = 0.34, 1.0
CUTOFF = 0.7  # between the third and the fourth neighbours
OPTIONS = {"coulomb_cutoff": CUTOFF, "lj_cutoff": CUTOFF, "timestep": 0.005, "seed": 1, "progress": False}


@pytest.fixture(scope="module")
def argon():
    topology, system, force = app.Topology(), openmm.System(), openmm.NonbondedForce()
    topology.addAtom("Ar", app.element.argon, topology.addResidue("AR", topology.addChain()))
    system.addParticle(10.0)  # light, so as to follow the barostat quickly
    force.addParticle(0, SIGMA, EPSILON)
    system.addForce(force)
    return Molecule("AR", topology, system, None)


def fcc(folder, a):
    return read_cif(folder, cif_text((a, a, a, 90, 90, 90), [("Ar", 0, 0, 0)], "_symmetry_space_group_name_H-M Fm-3m"))


def static_lattice_constant(crystal, pressure):
    distances = distances_within(crystal.positions, crystal.box, crystal.positions[:1], CUTOFF)[1:] / crystal.cell[0]

    def enthalpy(a):
        x = (SIGMA / (a * distances)) ** 6
        return 2 * EPSILON * np.sum(x * x - x) + 0.0602214 * pressure * a**3 / 4

    return minimize_scalar(enthalpy, bounds=(0.45, 0.6), method="bounded").x


def test_cold_crystal_finds_its_least_enthalpy(tmp_path, argon, platform):
    crystal, options = fcc(tmp_path, 5.27), {**OPTIONS, "platform": platform}
    result = kb.equilibrate_crystal(crystal, argon, temperature=2, pressure=1500, duration=12, **options)
    # Thermal expansion at 2 K is under 0.1 %, and the pressure takes over 1 %.
    assert result.cell["a"].value == pytest.approx(static_lattice_constant(crystal, 1500), rel=0.002)
    assert result.crystal.cell == pytest.approx([result.cell["a"].value] * 3 + [90] * 3)


def test_longer_run_carries_on_and_other_inputs_are_refused(tmp_path, argon):
    crystal, options = fcc(tmp_path, 5.3), {**OPTIONS, "out": tmp_path / "run"}
    short, long = (kb.equilibrate_crystal(crystal, argon, temperature=20, duration=d, **options) for d in (2, 3))
    assert np.array_equal(long.history[:20], short.history) and len(long.history) == 30
    assert (tmp_path / "run/cell.txt").read_text(encoding="utf-8") == f"{long}\n"
    with pytest.raises(kb.InputError, match=r"temperature \(was 20.0, now 30.0\)"):
        kb.equilibrate_crystal(crystal, argon, temperature=30, duration=2, **options)


@pytest.mark.filterwarnings("ignore:the cell's")
def test_box_that_shrinks_below_the_cutoff_is_enlarged(tmp_path, argon, capsys):
    options = {**OPTIONS, "lj_cutoff": 0.8, "repeats": (3, 3, 3), "progress": True, "out": tmp_path / "run"}
    result = kb.equilibrate_crystal(fcc(tmp_path, 5.36), argon, temperature=2, duration=10, **options)
    assert "starting again with a larger one" in capsys.readouterr().err
    assert result.cell["a"].value < 2 * 0.8 / 3


def test_melting_stops_the_run(data):
    with pytest.raises(kb.SimulationError, match=r"900 K.*benzene crystal has (melted|transformed).*lower temperature"):
        kb.equilibrate_crystal(
            "benzene", data / "molecules/benzene.prmtop", temperature=900, seed=1, progress=False, **TINY_POTENTIAL
        )


@pytest.mark.parametrize(
    ("strain", "message"),
    [((1, 1, 1.3), r"its cell has changed by c \+\d\d"), ((1, 1, 1.12), "its cell has left the symmetry of F m -3 m")],
)
def test_transformed_cell_stops_the_run(tmp_path, argon, strain, message):
    crystal, options = fcc(tmp_path, 5.3), {**OPTIONS, "temperature": 2, "duration": 1, "out": tmp_path / "run"}
    kb.equilibrate_crystal(crystal, argon, **options)
    stored = dict(np.load(tmp_path / "run/cell.npz"))
    np.savez(tmp_path / "run/cell.npz", **stored | {key: stored[key] * strain for key in ("history", "positions")})
    with pytest.raises(kb.SimulationError, match=f"crystal has transformed: {message}"):
        kb.equilibrate_crystal(crystal, argon, **options)


@pytest.mark.parametrize(
    ("name", "angles_free"), [("benzene", False), ("urea", False), ("naphthalene", True), ("terephthalic", True)]
)
def test_angles_are_free_where_symmetry_allows(data, name, angles_free):
    assert isinstance(barostat(real_crystal(data, name), 1, 300), openmm.MonteCarloFlexibleBarostat) == angles_free
