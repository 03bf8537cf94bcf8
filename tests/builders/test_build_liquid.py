import numpy as np
import openmm
import pytest
from scipy.spatial import cKDTree

from openmm_kb import InputError, build_liquid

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
