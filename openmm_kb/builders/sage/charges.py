"""Sage's partial charges: fixed values for water and ions, and otherwise AshGC, OpenFF NAGL's model of AM1-BCC."""

import math

import networkx as nx
import numpy as np
from rdkit import Chem, rdBase
from scipy.special import expit

from openmm_kb.builders.sage.chemistry import REMEDY, group_name, smiles_of
from openmm_kb.builders.sage.model_file import model
from openmm_kb.builders.sage.resonance import mean_formal_charges
from openmm_kb.builders.sage.table import assigned, matches
from openmm_kb.core.errors import InputError
from openmm_kb.core.units import Floats

_LAYERS = 6
_MOST_TABULATED = 3  # atoms other than hydrogen
_DECIMALS = 7  # what is kept of a charge, so that the last bits of a matrix product never change a run's fingerprint


def _graph(mol: Chem.Mol, drawn: bool) -> nx.Graph:
    """Atoms labelled by element; and if `drawn`, by formal charge too, and bonds by their order."""
    graph = nx.Graph()
    for atom in mol.GetAtoms():
        graph.add_node(atom.GetIdx(), label=(atom.GetAtomicNum(), drawn and atom.GetFormalCharge()))
    for bond in mol.GetBonds():
        graph.add_edge(bond.GetBeginAtomIdx(), bond.GetEndAtomIdx(), label=drawn and bond.GetBondTypeAsDouble())
    return graph


def _tabulated(form: Chem.Mol) -> Floats | None:
    """The AM1-BCC charges that AshGC holds for the smallest molecules, for which its network is poor."""
    if form.GetNumHeavyAtoms() > _MOST_TABULATED:
        return None
    with rdBase.BlockLogs():
        inchi = Chem.MolToInchi(form, "/FixedH")
    if not inchi or inchi not in model().tabulated:
        return None
    smiles, values = model().tabulated[inchi]
    entry = Chem.MolFromSmiles(smiles, sanitize=False)
    for drawn in (True, False):  # one InChI stands for all resonance forms
        graphs = _graph(form, drawn), _graph(entry, drawn)
        matcher = nx.isomorphism.GraphMatcher(*graphs, node_match=dict.__eq__, edge_match=dict.__eq__)
        if matcher.is_isomorphic():
            partners = [entry.GetAtomWithIdx(matcher.mapping[k]) for k in range(form.GetNumAtoms())]
            return np.array([values[atom.GetAtomMapNum() - 1] for atom in partners])
    return None


def _features(form: Chem.Mol) -> Floats:
    atoms = list(form.GetAtoms())
    columns: list[list[bool] | Floats] = []
    for feature in model().features:
        if feature["name"] == "atomic_element":
            columns += [[atom.GetSymbol() == symbol for atom in atoms] for symbol in feature["categories"]]
        elif feature["name"] == "atom_connectivity":
            columns += [[atom.GetDegree() == degree for atom in atoms] for degree in feature["categories"]]
        elif feature["name"] == "atom_average_formal_charge":
            columns.append(mean_formal_charges(form))
        else:
            columns.append([atom.IsInRingSize(feature["ring_size"]) for atom in atoms])
    return np.array(columns, dtype=float).T


def _predicted(form: Chem.Mol) -> Floats:
    """Six GraphSAGE layers give each atom a prior charge, an electronegativity and a hardness, which are equalized."""
    for pattern in model().forbidden:
        if found := matches(form, pattern):
            raise InputError(
                f"the {group_name(form, found[0])} bond of {smiles_of(form)} is outside the chemistry that Sage's "
                f"charge model AshGC was trained on; {REMEDY}"
            )
    weights, state = model().weights, _features(form)
    bonded = Chem.GetAdjacencyMatrix(form)
    neighbour_mean = bonded / np.maximum(bonded.sum(axis=1, keepdims=True), 1)
    for k in range(_LAYERS):
        layer = f"convolution_module.gcn_layers.{k}"
        own = state @ weights[f"{layer}.fc_self.weight"].T + weights[f"{layer}.fc_self.bias"]
        state = np.maximum(own + neighbour_mean @ state @ weights[f"{layer}.fc_neigh.weight"].T, 0)
    readout = "readout_modules.am1bcc_charges.readout_layers"
    state = expit(state @ weights[f"{readout}.0.weight"].T + weights[f"{readout}.0.bias"])
    prior, electronegativity, hardness = (state @ weights[f"{readout}.3.weight"].T + weights[f"{readout}.3.bias"]).T
    free = prior - electronegativity / hardness
    return free + (Chem.GetFormalCharge(form) - free.sum()) / hardness / np.sum(1 / hardness)


def partial_charges(form: Chem.Mol) -> Floats:
    """The charges of a molecule in `standard_form`, in e. They sum to its formal charge."""
    if len(fixed := assigned(form, "charge")) == form.GetNumAtoms():
        return np.array([values[0] for values in fixed.values()])
    if (charges := _tabulated(form)) is None:
        charges = _predicted(form)
    charges = charges.round(_DECIMALS)
    return charges + (Chem.GetFormalCharge(form) - math.fsum(charges)) / len(charges)
