import mdtraj
import numpy as np
import openmm
import pytest
from support import small_systems as small
from support import two_dimensions as well

import openmm_kb as kb
from openmm_kb.runs.rows import append_rows, map_rows

QUIET = {"seed": 1, "workers": 1, "progress": False}


def test_rows_left_by_a_crash_are_written_over(tmp_path):
    file, rows = tmp_path / "rows.npy", np.arange(3000.0).reshape(-1, 2)
    append_rows(file, 0, rows[:9])
    append_rows(file, 9, -rows[:40])
    with file.open("ab") as stream:
        stream.write(b"torn")
    assert np.array_equal(map_rows(file, 9), rows[:9])
    append_rows(file, 9, rows[9:])
    assert np.array_equal(np.load(file), rows)
    file.write_bytes(file.read_bytes()[:-8])
    with pytest.raises(kb.InputError, match="missing or damaged"):
        append_rows(file, len(rows), rows)


@pytest.mark.parametrize("options", [{}, {"flexible": False, "length": 0.4}], ids=["flexible", "fixed"])
def test_stored_points_replay_their_shots_and_paths_are_trajectories(tmp_path, options):
    simulation = small.chain(openmm.VerletIntegrator(0.004))
    options = {"shots": 24, "chains": 2, "interval": 1, "temperature": 300, "save_paths": 1, **options, **QUIET}
    kb.shoot(simulation, small.LEFT, small.RIGHT, out=tmp_path, order_parameters={"t": small.TORSION}, **options)
    run = kb.open_shots(tmp_path)
    assert 0 < len(run.paths) < len(run)
    assert np.array_equal(run.paths, np.flatnonzero(run.forward + run.backward == 1))
    for shot in run.paths:
        path = run.path(shot)
        angles, middle = mdtraj.compute_dihedrals(path, [range(4)])[:, 0], np.abs(path.time).argmin()
        assert angles[0] <= -0.9 < 0.9 <= angles[-1]
        assert np.ptp(path.time) == pytest.approx(run.duration[shot])
        assert angles[middle] == pytest.approx(run.cvs["t"][shot], abs=1e-5)
        sign = 1 if run.forward[shot] == kb.Outcome.B else -1
        assert sign * np.gradient(path.xyz, 0.004, axis=0)[middle] == pytest.approx(run.velocities(shot), abs=0.01)
        assert sign * np.gradient(angles, 0.004)[middle] == pytest.approx(run.rates["t"][shot], abs=0.1)
        simulation.context.setPositions(path.xyz[1].astype(float))
        simulation.context.setVelocities((path.xyz[1] - path.xyz[0]).astype(float) / 0.004)
        simulation.step(len(path) - 2)
        assert simulation.context.getState(True).getPositions(True)._value == pytest.approx(path.xyz[-1], abs=2e-3)
    path.save(str(tmp_path / "path.pdb"))
    assert [atom.name for atom in mdtraj.load(str(tmp_path / "path.pdb")).topology.atoms] == ["C0", "C1", "C2", "C3"]
    with pytest.raises(kb.InputError, match="no saved path"):
        run.path(np.flatnonzero(~run.accepted)[0])


def test_each_point_keeps_its_own_box(tmp_path):
    system, gas = well.simulation().system, openmm.NonbondedForce()
    gas.setNonbondedMethod(gas.CutoffPeriodic)
    gas.setCutoffDistance(0.2)
    gas.addParticle(0, 1, 0)
    system.addForce(gas)
    system.addForce(openmm.MonteCarloBarostat(10, 300, 1))
    simulation = small.simulation_of(system, well.SADDLE, small.langevin(0.02))
    options = {"order_parameters": {"edge": lambda positions, box: box[0, 0]}, "interval": 2, "save_paths": 1}
    run = kb.shoot(simulation, well.A, well.B, out=tmp_path, shots=60, **options, **QUIET)
    assert len(set(run.cvs["edge"])) > 5
    assert [run.frame(shot).box[0, 0] for shot in range(60)] == run.cvs["edge"].tolist()
    path = run.path(run.paths[-1])
    assert path.unitcell_lengths[np.abs(path.time).argmin(), 0] == pytest.approx(run.cvs["edge"][run.paths[-1]])


def test_new_order_parameters_need_no_dynamics(tmp_path):
    def shoot(shots):
        options = {"order_parameters": {"x": well.x_of}, "interval": 2, **QUIET}
        return kb.shoot(well.simulation(), well.A, well.B, out=tmp_path, shots=shots, **options)

    more = {"twice": lambda positions, box: 2 * positions[0, 0]}
    shoot(40).add(more)
    run = kb.open_shots(tmp_path)
    assert run.cvs["twice"] == pytest.approx(2 * run.cvs["x"])
    assert run.rates["twice"] == pytest.approx([2 * run.velocities(shot)[0, 0] for shot in range(40)])
    with pytest.raises(kb.InputError, match="named 'x'"):
        run.add({"x": well.y_of})
    run = shoot(60)
    with pytest.warns(kb.KBWarning, match="twice: added before the latest shots"):
        known = ~np.isnan(run.cvs["twice"])
    assert known.tolist() == ([True] * 10 + [False] * 5) * 4
    assert run.cvs["twice"][known] == pytest.approx(2 * run.cvs["x"][known])
    run.add(more)
    assert run.cvs["twice"] == pytest.approx(2 * run.cvs["x"])


def test_chains_that_have_not_mixed_are_named(tmp_path):
    options = {
        "order_parameters": {"noise": lambda p, box: np.sin(1e6 * p[0, 0]), "z": lambda p, box: p[0, 2]},
        "interval": 2,
    }
    starts = [[[0, 0, 0]], [[0, 0, 50]]]  # z only diffuses
    run = kb.shoot(
        well.simulation(), well.A, well.B, out=tmp_path, shots=400, start=starts, chains=2, **options, **QUIET
    )
    assert "The chains have not mixed in z." in str(run)


def test_a_folder_that_is_no_run(tmp_path):
    with pytest.raises(kb.InputError, match="not a run directory"):
        kb.open_shots(tmp_path)
