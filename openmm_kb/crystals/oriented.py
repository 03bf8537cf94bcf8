"""Periodic cells of a crystal that are large enough for a cutoff, and have a chosen face as their xy plane."""

import math
from dataclasses import replace

import numpy as np

from openmm_kb.core.box import reduced
from openmm_kb.core.units import Floats, Ints
from openmm_kb.crystals.crystal import Crystal
from openmm_kb.crystals.faces import Face, spacing


def _bezout(a: int, b: int) -> tuple[int, int]:
    """x and y with a·x + b·y = gcd(a, b)."""
    if b == 0:
        return (1 if a >= 0 else -1), 0
    x, y = _bezout(b, a % b)
    return y, x - (a // b) * y


def plane_basis(face: Face, box: Floats) -> Ints:
    """A right-handed basis of the lattice: two short vectors in the plane, and one to the next plane."""
    h, k, m = face
    common = math.gcd(h, k)
    x, y = _bezout(h, k)
    p, q = _bezout(common, m)
    across = np.array([p * x, p * y, q])
    if common:
        u, v = np.array([k // common, -h // common, 0]), np.array([m * x, m * y, -common])
    else:
        u, v = np.array([1, 0, 0]), np.array([0, 1, 0])
    metric = box @ box.T
    while True:  # Lagrange's reduction
        v = v - round((u @ metric @ v) / (u @ metric @ u)) * u
        if v @ metric @ v >= u @ metric @ u - 1e-9:
            break
        u, v = v, u
    return np.array([u, v * round(np.linalg.det([u, v, across])), across])


def _smallest_patch(plane: Floats, width: float) -> tuple[Ints, tuple[int, int]]:
    """Another basis of the plane's lattice and its repeats, for the least area with a length and height of `width`."""
    area = np.linalg.norm(np.cross(*plane))
    span = math.ceil(2 * width / np.linalg.norm(plane[0])) + 1
    options = []
    for i in range(span + 1):
        for j in range(-span if i else 1, span + 1):
            if (length := np.linalg.norm([i, j] @ plane)) >= width:
                along = math.gcd(i, j)
                rows = math.ceil(width * length / (area * along))
                options.append((along * rows, round(length, 6), i // along, j // along, along, rows))
    _, _, i, j, along, rows = min(options)
    x, y = _bezout(i, j)
    return np.array([[i, j], [-y, x]]), (along, rows)


def layer_of_molecules(crystal: Crystal, face: Face, offset: float) -> Ints:
    """The layer of each molecule's centre of mass, when layers begin `offset` spacings above the lattice planes."""
    return np.floor(crystal.centres @ np.linalg.inv(crystal.box) @ face - offset).astype(np.int64)


def oriented_cell(crystal: Crystal, face: Face, offset: float, width: float, thickness: float) -> Crystal:
    """A cell whose bottom, z = 0, is the cut at `offset`. Its box is in reduced form, with (hkl) along +z.

    The box's diagonal is at least `width` nm in x and y, and `thickness` nm in z. Molecules come as in a supercell.
    """
    basis = plane_basis(face, crystal.box)
    turn, repeats = _smallest_patch(basis[:2] @ crystal.box, width)
    basis[:2] = turn @ basis[:2]
    edges = basis @ crystal.box
    box: Floats = np.linalg.cholesky(edges @ edges.T).astype(float)
    rotation = np.linalg.solve(edges, box)
    layers = layer_of_molecules(crystal, face, offset)
    molecules = [
        replace(molecule, positions=molecule.positions @ rotation - (layer + offset) * box[2])
        for molecule, layer in zip(crystal.molecules, layers, strict=True)
    ]
    depth = math.ceil(thickness / spacing(crystal, face) - 1e-9)
    cell = crystal.without_symmetry(box, molecules).supercell((*repeats, depth))
    box = reduced(cell.box)
    outside = np.floor(cell.centres @ np.linalg.inv(box)) @ box
    return cell.without_symmetry(box, (m.moved(-shift) for m, shift in zip(cell.molecules, outside, strict=True)))


def repeats_for(crystal: Crystal, width: float) -> tuple[int, int, int]:
    """The fewest repeats along a, b and c that make the box's diagonal at least `width` nm."""
    a, b, c = (math.ceil(width / length - 1e-9) for length in np.diag(crystal.box))
    return a, b, c
