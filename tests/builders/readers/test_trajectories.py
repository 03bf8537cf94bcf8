"""LAMMPS dumps, written here from the definitions in LAMMPS's manual, and other trajectories."""

import gzip

import mdtraj
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from openmm_kb import InputError, KBWarning
from openmm_kb.builders.trajectories import read_frames
from openmm_kb.core.box import as_box, minimum_image

ORIGIN = np.array([-7.0, 2.0, 5.0])
FRACTIONS = np.random.default_rng(1).uniform(-1, 2, (5, 3))


def edges(xy=-6.0, xz=4.0, yz=-9.0):
    return np.array([[30, 0, 0], [xy, 28, 0], [xz, yz, 33]])


def dump(cell, style, boundary="pp pp pp"):
    corners = ORIGIN + np.indices((2, 2, 2)).reshape(3, -1).T @ cell
    bounds = np.column_stack([corners.min(0), corners.max(0), cell[[1, 2, 2], [0, 0, 1]]])
    values = FRACTIONS if "u" in style else FRACTIONS % 1
    values = values if "s" in style else ORIGIN + values @ cell
    rows = [f"C {' '.join(map(str, values[k]))} {10 * k + 1}" for k in (3, 0, 4, 2, 1)]
    head = ["ITEM: TIMESTEP", "0", "ITEM: NUMBER OF ATOMS", "5", f"ITEM: BOX BOUNDS xy xz yz {boundary}"]
    columns = f"ITEM: ATOMS element x{style} y{style} z{style} id"
    return "\n".join([*head, *(" ".join(map(str, row)) for row in bounds), columns, *rows, ""])


def assert_frame(frame, cell):
    assert frame.box == pytest.approx(as_box(cell / 10))
    assert minimum_image(frame.positions - (ORIGIN + FRACTIONS @ cell) / 10, frame.box) == pytest.approx(0, abs=1e-5)


@given(st.sampled_from(["", "u", "s", "su"]), st.tuples(*[st.floats(-13, 13)] * 3))
def test_each_style_in_any_box(tmp_path_factory, style, tilts):
    file = tmp_path_factory.getbasetemp() / "dump.melt"
    file.write_text(2 * dump(edges(*tilts), style))
    _, second = read_frames(file, 5)
    assert_frame(second, edges(*tilts))


@pytest.mark.parametrize(
    ("name", "encoding"), [("run.lammpstrj.gz", "utf-8"), ("dump.100", "utf-16"), ("A.DUMP", "utf-8-sig")]
)
def test_names_and_encodings(tmp_path, name, encoding):
    data = ("ITEM: UNITS\nreal\nITEM: TIME\n2500\n" + dump(edges(), "s")).replace("\n", "\r\n\r\n").encode(encoding)
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    [frame] = read_frames(tmp_path / name, 5)
    assert_frame(frame, edges())
    assert frame.time == 2.5


def test_a_box_in_any_orientation(tmp_path):
    turned = Rotation.random(random_state=2).apply(edges())
    rows = "\n".join(" ".join(map(str, [*edge, 0])) for edge in turned)
    head, _, rest = dump(edges(), "su").partition("xy xz yz pp pp pp")
    (tmp_path / "dump").write_text(f"{head}abc origin pp pp pp\n{rows}\n{rest[rest.index('ITEM') :]}")
    [frame] = read_frames(tmp_path / "dump", 5)
    assert frame.positions == pytest.approx(FRACTIONS @ edges() / 10)


def test_boundaries_and_a_run_that_was_cut_short(tmp_path):
    file, text = tmp_path / "dump", dump(edges(), "")
    file.write_text(dump(edges(), "", "ff ss fm"))
    assert next(read_frames(file, 5)).box is None
    for spoiled, message in [(text + text[:-30], "ends within frame 2"), (dump(edges(), "", "pp pp ff"), "some axes")]:
        file.write_text(spoiled)
        with pytest.warns(KBWarning, match=message):
            assert len(list(read_frames(file, 5))) == 1
    for spoiled, message in [
        ("ITEM: UNITS\nlj\n" + text, "units, lj"),
        (text.replace(" id", " mol"), "dump id"),
        (text.replace("ATOMS\n5", "ATOMS\n6"), "has 6 atoms"),
        (text + "x" * 20_000, "line of over"),
    ]:
        file.write_text(spoiled)
        with pytest.raises(InputError, match=message):
            list(read_frames(file, 5))


@pytest.mark.parametrize("name", ["run.gro", "RUN.XTC"])
def test_frames_that_mdtraj_wrote(tmp_path, name):
    topology = mdtraj.Topology()
    residue = topology.add_residue("ANY", topology.add_chain())
    for _ in range(5):
        topology.add_atom("C", None, residue)
    frames = mdtraj.Trajectory(np.array([FRACTIONS, -FRACTIONS]), topology)
    frames.unitcell_vectors = np.array([edges() / 10] * 2)
    frames.save(str(tmp_path / name.lower()))
    _, second = read_frames((tmp_path / name.lower()).rename(tmp_path / name), 5)
    assert second.positions == pytest.approx(-FRACTIONS, abs=1e-3)
    assert second.box == pytest.approx(edges() / 10, abs=1e-4)
