"""The files of a shooting run: for each chain its tables, and the state that says how many of their rows count."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from openmm_kb.core.frames import Frame
from openmm_kb.runs.files import Folder
from openmm_kb.runs.rows import append_rows

KIND = "shooting"
START = "start.npz"
TOPOLOGY = "topology.json"
SHOT = np.dtype(
    [
        ("forward", "i1"),
        ("backward", "i1"),
        ("accepted", "?"),
        ("forward_time", "<f8"),
        ("backward_time", "<f8"),
        ("path_start", "<i8"),
        ("path_frames", "<i8"),
    ]
)


def point_type(atoms: int) -> np.dtype[Any]:
    """A row of points.npy. The box of an isolated system is all zeros."""
    return np.dtype([("positions", "<f8", (atoms, 3)), ("velocities", "<f8", (atoms, 3)), ("box", "<f8", (3, 3))])


def path_type(atoms: int) -> np.dtype[Any]:
    """A row of paths.npy."""
    return np.dtype([("positions", "<f4", (atoms, 3)), ("box", "<f4", (3, 3))])


def stored_box(frame: Frame) -> NDArray[Any]:
    return np.zeros((3, 3)) if frame.box is None else frame.box


def stored_frame(positions: NDArray[Any], box: NDArray[Any]) -> Frame:
    return Frame(np.array(positions, dtype=float), np.array(box, dtype=float) if box.any() else None)


def pack_frames(frames: list[Frame]) -> dict[str, Any]:
    return {"positions": [frame.positions for frame in frames], "boxes": [stored_box(frame) for frame in frames]}


def unpack_frames(arrays: dict[str, NDArray[Any]]) -> list[Frame]:
    return [stored_frame(*pair) for pair in zip(arrays["positions"], arrays["boxes"], strict=True)]


@dataclass
class Chain:
    """All that a chain needs to go on, and its running totals."""

    points: list[Frame]  # the one or two points of the present path from which the next shot may start
    separation: int = 0  # in intervals; 0 until it has been chosen
    shots: int = 0
    accepted: int = 0
    unpaired: int = 0  # accepted shots whose path was too short to hold a second point
    path_frames: int = 0
    legs: tuple[int, ...] = (0, 0, 0, 0)  # by Outcome


@dataclass
class Batch:
    """Successive shots of one chain, and the chain after them."""

    chain: Chain
    shots: NDArray[Any]
    points: NDArray[Any]
    order: NDArray[Any]  # (shots, 2, order parameters): values, then rates
    paths: NDArray[Any]


def chain_file(index: int, name: str) -> str:
    return f"chain-{index}/{name}"


def read_chain(folder: Folder, index: int) -> Chain | None:
    """A chain's stored state, or None before its first shot."""
    if not folder.exists(name := chain_file(index, "state.npz")):
        return None
    arrays = folder.read_arrays(name)
    totals = {key: int(arrays[key]) for key in ("separation", "shots", "accepted", "unpaired", "path_frames")}
    return Chain(unpack_frames(arrays), legs=tuple(arrays["legs"].tolist()), **totals)


def write_batch(folder: Folder, index: int, batch: Batch) -> None:
    """Add a batch to its chain: all of it, or after a crash none of it."""
    chain = batch.chain
    before = chain.shots - len(batch.shots)
    for name, rows in (("shots.npy", batch.shots), ("points.npy", batch.points), ("order.npy", batch.order)):
        append_rows(folder.path / chain_file(index, name), before, rows)
    append_rows(folder.path / chain_file(index, "paths.npy"), chain.path_frames - len(batch.paths), batch.paths)
    totals = {field.name: getattr(chain, field.name) for field in dataclasses.fields(chain) if field.name != "points"}
    folder.write_arrays(chain_file(index, "state.npz"), **pack_frames(chain.points), **totals)


def write_topology(folder: Folder, topology: Any) -> None:
    """Keep an OpenMM Topology as JSON; a PDB file would merge atoms that share a name."""
    residues = [[residue.name, residue.chain.index] for residue in topology.residues()]
    atoms = [[atom.name, atom.element and atom.element.symbol, atom.residue.index] for atom in topology.atoms()]
    bonds = [[first.index, second.index] for first, second in topology.bonds()]
    folder.write_json(TOPOLOGY, {"residues": residues, "atoms": atoms, "bonds": bonds})


def read_topology(folder: Folder, atoms: int) -> Any:
    """The mdtraj Topology; nameless particles if the Simulation's did not describe its System."""
    import mdtraj

    stored = folder.read_json(TOPOLOGY)
    if len(stored["atoms"]) != atoms:
        stored = {"residues": [["UNK", 0]], "atoms": [["X", None, 0]] * atoms, "bonds": []}
    topology = mdtraj.Topology()
    chains = {index: topology.add_chain() for index in sorted({index for _, index in stored["residues"]})}
    residues = [topology.add_residue(name, chains[index]) for name, index in stored["residues"]]
    added = [
        topology.add_atom(name, mdtraj.element.get_by_symbol(symbol or "VS"), residues[index])
        for name, symbol, index in stored["atoms"]
    ]
    for first, second in stored["bonds"]:
        topology.add_bond(added[first], added[second])
    return topology
