import numpy as np
import openmm
import pytest
from scipy.spatial import cKDTree

from openmm_kb import InputError, KBWarning, SimulationError, build_liquid
from openmm_kb.builders import liquid_recipe

SMALL = {"cutoff": 0.7, "seed": 1, "platform": "CPU", "progress": False}


def test_methanol_reaches_its_density_from_a_poor_start(tmp_path):
    arguments = SMALL | {"density": 0.6, "equilibration": 10, "out": tmp_path}
    liquid = build_liquid("methanol", 70, **arguments)
    assert liquid.density.value == pytest.approx(0.787, abs=0.07)  # experiment; so few molecules fluctuate by 0.03
    assert liquid.molarity.value == pytest.approx(liquid.density.value / 32.042e-3, rel=1e-3)
    assert not any(isinstance(force, openmm.MonteCarloBarostat) for force in liquid.system.getForces())
    np.testing.assert_allclose([v._value for v in liquid.system.getDefaultPeriodicBoxVectors()], liquid.box)
    np.testing.assert_array_equal(build_liquid("methanol", 70, **arguments).positions, liquid.positions)
    with pytest.raises(InputError, match="counts"):
        build_liquid("methanol", 71, **arguments)


def test_a_solution_from_users_files(data):
    solute, solvent = data / "molecules/benzene.top", data / "molecules/methanol.prmtop"
    liquid = build_liquid(solute, 4, solvent=solvent, molarity=1.2, equilibration=0, **SMALL)
    side = liquid.box[0, 0]
    assert 4 / 0.602214 / side**3 == pytest.approx(1.2, rel=0.02)
    assert [r.name for r in liquid.topology.residues()] == ["MOL"] * 4 + ["SLV"] * liquid.counts[1]
    residue = np.array([atom.residue.index for atom in liquid.topology.atoms()])
    close = cKDTree(liquid.positions % side, boxsize=side).query_pairs(0.15, output_type="ndarray")
    assert (residue[close[:, 0]] == residue[close[:, 1]]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"count": 5}, "more molecules"),
        ({"count": 10**7}, "limit"),
        ({"count": 0}, "count"),
        ({"molarity": 1}, "needs a solvent"),
        ({"solvent": "dmso"}, "needs a solvent"),
        ({"solvent": "dmso", "molarity": 90}, "no room"),
        ({"temperature": -3}, "temperature"),
        ({"platform": "abacus"}, "Reference"),
    ],
)
def test_bad_requests_leave_nothing(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        build_liquid("methanol", **{"count": 300, "out": tmp_path / "out"} | arguments)
    assert not (tmp_path / "out").exists()


def test_a_failed_packing_leaves_nothing(tmp_path, monkeypatch):
    def failing(*arguments):
        raise SimulationError("Packmol failed")

    monkeypatch.setattr(liquid_recipe, "pack", failing)
    with pytest.raises(SimulationError):
        build_liquid("water", 120, out=tmp_path / "a/b", **SMALL)
    assert not any(tmp_path.iterdir())


def test_a_liquid_is_priced_before_it_is_built(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    recipe = liquid_recipe.checked_liquid("smiles:CO", 2, solvent="water", molarity=2, cutoff=0.5, equilibration=30)
    stage = recipe.stage("CPU")
    assert (stage.atoms, stage.steps) == (2 * 6 + 3 * recipe.counts[1], 5000 + 15000)
    assert stage.step_time > 0
    assert not any(tmp_path.iterdir())


def test_a_solution_of_two_smiles_names_its_parts_and_force_field():
    options = SMALL | {"cutoff": 0.5, "equilibration": 0}
    liquid = build_liquid("smiles:CC(N)=O", 1, solvent="smiles:CO", solvent_count=25, **options)
    assert [molecule.name for molecule in liquid.molecules] == ["MOL", "SLV"]
    assert "OpenFF Sage 2.3.0" in repr(liquid)


def test_ions_without_counterions_are_warned_of():
    with pytest.warns(KBWarning, match="net charge of -200"):
        liquid_recipe.checked_liquid("smiles:CC([O-])=O", 200)
