"""One molecule of each kind, taken out of a whole system."""

from collections.abc import Iterator

import numpy as np
import openmm
from openmm import app

from openmm_kb.builders.nonbonded import Species, nonbonded_forces
from openmm_kb.builders.pair_rules import PairRules
from openmm_kb.builders.readers.plain import bond_indices, rebuilt
from openmm_kb.builders.replicate import add_part
from openmm_kb.core.molecules import Molecules
from openmm_kb.core.pair_model import Exceptions, PairModel, mix
from openmm_kb.core.units import Ints


def kinds(topology: app.Topology, model: PairModel, molecules: Molecules) -> Iterator[tuple[Ints, int]]:
    """The atoms of the first molecule of each kind, and its copies. A kind has the same names, charges and types."""
    labels = [
        (atom.residue.name, atom.name, model.charges[atom.index], model.types[atom.index]) for atom in topology.atoms()
    ]
    members: list[list[int]] = [[] for _ in range(len(molecules))]
    for atom, molecule in enumerate(molecules.of_atom.tolist()):
        members[molecule].append(atom)
    found: dict[tuple[object, ...], list[list[int]]] = {}
    for atoms in members:
        found.setdefault(tuple(labels[atom] for atom in atoms), []).append(atoms)
    for copies in found.values():
        yield np.array(copies[0]), len(copies)


def rules_from_tables(model: PairModel, atoms: Ints, label: str) -> PairRules:
    """For a file that holds only tables: the pairs that are off Lorentz and Berthelot's rule are special."""
    names = [f"{kind + 1} of {label}" for kind in range(len(model.c6))]
    tables = np.array([model.c12, model.c6])
    sigma, epsilon = model.sigma_epsilon()
    mixed = mix(np.diag(sigma), np.diag(epsilon))
    off_rule = np.argwhere(~np.isclose(mixed, tables, rtol=1e-6, atol=0).all(axis=0)).tolist()
    special = {(names[a], names[b]): tuple(tables[:, a, b]) for a, b in off_rule}
    own = {name: tuple(tables[:, k, k]) for k, name in enumerate(names)}
    return PairRules(False, tuple(names[kind] for kind in model.types[atoms]), own, special)


def part_of(
    topology: app.Topology, system: openmm.System, model: PairModel, atoms: Ints
) -> tuple[app.Topology, openmm.System]:
    """The molecule with these atoms, which are in order, alone in vacuum."""
    place = np.full(len(model.charges), -1)
    place[atoms] = np.arange(len(atoms))
    own = [atom for atom in topology.atoms() if place[atom.index] >= 0]
    bonds = [(place[a], place[b]) for a, b in bond_indices(topology) if place[a] >= 0 and place[b] >= 0]
    alone = rebuilt(own, [(atom.residue.name, atom.name) for atom in own], [atom.element for atom in own], bonds)

    used, types = np.unique(model.types[atoms], return_inverse=True)
    special, inside = model.exceptions, (place[model.exceptions.pairs] >= 0).all(axis=1)
    exceptions = Exceptions(
        place[special.pairs[inside]], special.charge_products[inside], special.c12[inside], special.c6[inside]
    )
    exclusions = place[model.exclusions[(place[model.exclusions] >= 0).all(axis=1)]]
    c12, c6 = (table[np.ix_(used, used)] for table in (model.c12, model.c6))
    small = PairModel(model.charges[atoms], types, c12, c6, exclusions, exceptions, (), {})
    part = openmm.System()
    add_part(part, system, atoms.tolist())
    for force in nonbonded_forces([Species("", small, None, 1)], None):
        part.addForce(force)
    return alone, part
