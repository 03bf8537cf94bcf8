"""Bond orders and formal charges of a cell's species, from their bonds' lengths, by an integer programme."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import gemmi
import numpy as np
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import dok_array

from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Floats, Ints
from openmm_kb.crystals.crystal import CrystalMolecule

# Each element's states: the sum of its bond orders, its formal charge, and a cost for being unusual.
_HALOGEN = ((1, 0, 0), (0, -1, 0), (3, 0, 2), (5, 0, 0), (7, 0, 0), (2, -1, 1), (2, 1, 2))
STATES: dict[str, tuple[tuple[int, int, float], ...]] = {
    "H": ((1, 0, 0),),
    "B": ((3, 0, 0), (4, -1, 0)),
    "C": ((4, 0, 0), (3, -1, 6), (3, 1, 9)),
    "N": ((3, 0, 0), (4, 1, 0), (2, -1, 0.5)),
    "O": ((2, 0, 0), (1, -1, 0), (3, 1, 1)),
    "F": ((1, 0, 0), (0, -1, 0)),
    "Si": ((4, 0, 0),),
    "P": ((3, 0, 0), (5, 0, 0), (4, 1, 0), (6, -1, 0)),
    "S": ((2, 0, 0), (4, 0, 0), (6, 0, 0), (1, -1, 0.2), (3, 1, 1)),
    **dict.fromkeys(("Cl", "Br", "I"), _HALOGEN),
    **dict.fromkeys(("Li", "Na", "K", "Rb", "Cs"), ((0, 1, 0),)),
    **dict.fromkeys(("Mg", "Ca", "Sr", "Ba"), ((0, 2, 0),)),
    **dict.fromkeys(("He", "Ne", "Ar", "Kr", "Xe"), ((0, 0, 0),)),
}
# Typical lengths in nm of a single bond between unsaturated atoms, and of a double bond.
_LENGTHS = {
    "CC": (0.147, 0.132), "CN": (0.141, 0.127), "CO": (0.135, 0.121), "CP": (0.180, 0.168), "CS": (0.177, 0.162),
    "NN": (0.139, 0.124), "NO": (0.138, 0.120), "NP": (0.167, 0.157), "NS": (0.166, 0.153), "OP": (0.159, 0.148),
    "OS": (0.157, 0.143), "PS": (0.208, 0.194),
}  # fmt: skip
_MULTIPLY_BONDED = ("C", "N", "O", "P", "S", "Cl", "Br", "I")
# Costs, on the scale on which a double bond of a single bond's length costs 5.
_SEPARATED_CHARGE, _ION_CHARGE, _WORST_BOND, _CELL_CHARGE, _OPEN_VALENCE = 4.0, 1.0, 12.0, 30.0, 40.0
_LARGEST_ION = 8
_SECONDS = 60


@dataclass(frozen=True)
class LewisStructure:
    """The order of each bond and the formal charge of each atom; `open_valences` are bonds that an atom lacks."""

    orders: Ints
    charges: Ints
    open_valences: Ints


class _Programme:
    """Choices of one option from each of several sets, at the least cost, under linear equations."""

    def __init__(self) -> None:
        self._costs: list[float] = []
        self._terms: dict[object, dict[int, float]] = defaultdict(dict)
        self._totals: dict[object, float] = defaultdict(float)

    def choice(self, costs: Sequence[float]) -> range:
        options = range(len(self._costs), len(self._costs) + len(costs))
        self._costs += costs
        self.add(options, options, [1] * len(costs))
        self._totals[options] = 1
        return options

    def add(self, equation: object, options: range, values: Sequence[float]) -> None:
        """Add the chosen option's value to a sum that must be zero."""
        self._terms[equation].update(zip(options, values, strict=True))

    def solve(self) -> Floats | None:
        matrix = dok_array((len(self._terms), len(self._costs)))
        for row, terms in enumerate(self._terms.values()):
            matrix[row, list(terms)] = list(terms.values())
        totals = [self._totals[equation] for equation in self._terms]
        equations = LinearConstraint(matrix.tocsr(), totals, totals)
        options = {"time_limit": _SECONDS, "mip_rel_gap": 0}
        result = milp(self._costs, constraints=equations, integrality=1, bounds=(0, 1), options=options)
        return result.x if result.success else None


def bond_lengths(molecule: CrystalMolecule) -> Floats:
    """In nm."""
    return np.linalg.norm(np.subtract(*molecule.positions[molecule.bonds.T]), axis=1)


def _costs_of_orders(first: str, second: str, length: float) -> list[float]:
    """Of a single, a double and a triple bond. Halfway between two orders, as in benzene, both are cheap."""
    if first not in _MULTIPLY_BONDED or second not in _MULTIPLY_BONDED:
        return [0.0]
    radii = 0.1 * (gemmi.Element(first).covalent_r + gemmi.Element(second).covalent_r)
    single, double = _LENGTHS.get("".join(sorted((first, second))), (radii, radii - 0.02))
    apparent = 1 + (single - length) / (single - double)
    misfits = np.array([max(apparent - 1, 0), apparent - 2, min(apparent - 3, 0)])
    costs = np.minimum(misfits**2 + 4 * misfits**4, _WORST_BOND).tolist()
    return costs if {first, second} <= {"C", "N", "O"} else costs[:2]


def _states(symbol: str, neighbours: list[str]) -> list[tuple[int, int, float, int]]:
    """Valence, charge, cost and open valences. Sulfur in a chain or a ring is divalent, unless between N or O."""
    states = [(valence, charge, cost, 0) for valence, charge, cost in STATES[symbol] if valence >= len(neighbours)]
    if symbol == "S" and len(neighbours) < 3:
        highest = 4 if len(neighbours) == 2 and set(neighbours) <= {"N", "O"} else 3
        states = [state for state in states if state[0] <= highest]
    if symbol in ("Cl", "Br", "I") and len(neighbours) == 1:
        states = states[:1]
    if symbol == "P" and len(neighbours) < 6:  # only PF₆⁻ and its like have the charge on phosphorus
        states = [state for state in states if state[1] >= 0]
    # So that there is always an answer, which then shows where the structure is at fault.
    usual = STATES[symbol][0][0]
    for valence in range(len(neighbours), max(usual, len(neighbours) + 1)):
        if valence != usual:
            states.append((valence, 0, _OPEN_VALENCE * abs(usual - valence), usual - valence))
    return states


class _Species:
    """The choices for one species, which occurs `copies` times in the cell."""

    def __init__(self, programme: _Programme, molecule: CrystalMolecule, copies: int) -> None:
        self._bonds, self._atoms = [], []
        neighbours: list[list[str]] = [[] for _ in molecule.elements]
        for (a, b), length in zip(molecule.bonds.tolist(), bond_lengths(molecule), strict=True):
            costs = _costs_of_orders(molecule.elements[a], molecule.elements[b], length)
            self._bonds.append(programme.choice([copies * cost for cost in costs]))
            for atom, other in ((a, b), (b, a)):
                programme.add((self, atom), self._bonds[-1], range(1, len(costs) + 1))
                neighbours[atom].append(molecule.elements[other])
        for atom, symbol in enumerate(molecule.elements):
            states = np.array(_states(symbol, neighbours[atom]))
            valences, charges, costs, _ = states.T
            options = programme.choice((copies * (costs + _SEPARATED_CHARGE * np.abs(charges))).tolist())
            programme.add((self, atom), options, -valences)
            programme.add(self, options, charges)
            self._atoms.append((options, states))
        net = np.arange(-_LARGEST_ION, _LARGEST_ION + 1)
        options = programme.choice((copies * (_ION_CHARGE - _SEPARATED_CHARGE) * np.abs(net)).tolist())
        programme.add(self, options, (-net).tolist())
        programme.add("cell", options, (copies * net).tolist())

    def structure(self, solution: Floats) -> LewisStructure:
        orders = np.array([1 + solution[options].argmax() for options in self._bonds], dtype=np.int64)
        states = np.array([states[solution[options].argmax()] for options, states in self._atoms]).astype(np.int64)
        return LewisStructure(orders, states[:, 1], states[:, 3])


def lewis_structures(
    molecules: Sequence[CrystalMolecule], copies: Sequence[int], other_charge: int = 0
) -> list[LewisStructure]:
    """The structure of each species, such that with `other_charge` the cell is neutral if it can be.

    Few charges come first, above all few opposite ones in one molecule; the lengths decide among the rest.
    """
    programme = _Programme()
    species = [_Species(programme, molecule, number) for molecule, number in zip(molecules, copies, strict=True)]
    programme.add("cell", programme.choice([0.0]), [other_charge])
    reach = _LARGEST_ION * sum(copies) + abs(other_charge)
    step = int(np.gcd.reduce([*copies, other_charge]))
    for bit in range((reach // step).bit_length()):
        amount = step * 2**bit
        programme.add("cell", programme.choice([0, _CELL_CHARGE * amount, _CELL_CHARGE * amount]), [0, amount, -amount])
    solution = programme.solve()
    if solution is None:
        formulas = " and ".join(molecule.formula for molecule in molecules)
        raise InputError(f"no bond orders were found for {formulas}")
    return [one.structure(solution) for one in species]
