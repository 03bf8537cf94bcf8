"""Write the table of Sage's parameters, openmm_kb/builders/sage/parameters.tsv, from OpenFF's own file.

    python tools/sage_table.py openff_unconstrained-2.3.0.offxml > openmm_kb/builders/sage/parameters.tsv

The file is in the package openff-forcefields (https://github.com/openforcefield/openff-forcefields).
"""

import hashlib
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

HEAD = """\
# The parameters of OpenFF Sage 2.3.0, by the Open Force Field Initiative (doi:10.5281/zenodo.18228115).
# Copyright Open Forcefield Group. Licence: CC BY 4.0, https://creativecommons.org/licenses/by/4.0/, without warranty.
# Changed from the original: converted to this table and to OpenMM's units, with each torsion's divisor applied.
# Written by tools/sage_table.py from {name},
# whose SHA-256 is {digest}.
#
# Columns: kind, OpenFF's id, SMIRKS, values. Of the rows of one kind that match, the last holds.
#   constraint: nm.  bond: nm, kJ/mol/nm^2.  angle: rad, kJ/mol/rad^2.  vdw: sigma in nm, kJ/mol.  charge: e.
#   proper and improper: periodicity, phase in rad and kJ/mol, for each term.  scale: the factor on 1-4 pairs."""
UNITS = {
    "angstrom": 0.1, "degree": math.pi / 180, "radian": 1.0, "elementary_charge": 1.0,
    "kilocalorie": 4.184, "kilocalorie_per_mole": 4.184, "mole": 1.0,
}  # fmt: skip
ASSUMED = {
    ("Bonds", "potential"): "harmonic",
    ("Angles", "potential"): "harmonic",
    ("ProperTorsions", "potential"): "k*(1+cos(periodicity*theta-phase))",
    ("ImproperTorsions", "potential"): "k*(1+cos(periodicity*theta-phase))",
    ("ImproperTorsions", "default_idivf"): "auto",
    ("vdW", "combining_rules"): "Lorentz-Berthelot",
    (".", "aromaticity_model"): "OEAroModel_MDL",
}


def number(text: str) -> float:
    """A value such as "1.5 * angstrom ** 1", in OpenMM's units."""
    first, *factors = text.split(" * ")
    value = float(first)
    for factor in factors:
        name, _, power = factor.partition(" ** ")
        value *= UNITS[name] ** int(power or 1)
    return value


def torsion(row: dict[str, str], improper: bool) -> Iterator[float]:
    term = 1
    while f"k{term}" in row:
        divisor = float(row.get(f"idivf{term}", 3) if improper else row[f"idivf{term}"])
        yield from (int(row[f"periodicity{term}"]), number(row[f"phase{term}"]), number(row[f"k{term}"]) / divisor)
        term += 1


def lennard_jones(row: dict[str, str]) -> list[float]:
    sigma = number(row["sigma"]) if "sigma" in row else 2 * number(row["rmin_half"]) / 2 ** (1 / 6)
    return [sigma, number(row["epsilon"])]


SECTIONS = {
    "Constraints": ("constraint", lambda row: [number(row["distance"])]),
    "Bonds": ("bond", lambda row: [number(row["length"]), number(row["k"])]),
    "Angles": ("angle", lambda row: [number(row["angle"]), number(row["k"])]),
    "ProperTorsions": ("proper", lambda row: torsion(row, improper=False)),
    "ImproperTorsions": ("improper", lambda row: torsion(row, improper=True)),
    "vdW": ("vdw", lennard_jones),
    "LibraryCharges": ("charge", lambda row: [number(row["charge1"])]),
}


def table(path: Path) -> Iterator[str]:
    root = ElementTree.parse(path).getroot()
    for (section, key), value in ASSUMED.items():
        if root.find(section).get(key) != value:
            raise SystemExit(f"{section} has another {key} than {value}, which openmm_kb assumes")
    yield HEAD.format(name=path.name, digest=hashlib.sha256(path.read_bytes()).hexdigest())
    network = root.find("NAGLCharges")
    yield f"network\t{network.get('model_file')}\t{network.get('model_file_hash')}\t"
    for section in ("vdW", "Electrostatics"):
        yield f"scale\t{section}\t\t{root.find(section).get('scale14')}"
    for section, (kind, values) in SECTIONS.items():
        for row in root.find(section):
            numbers = " ".join(f"{value:.13g}" for value in values(row.attrib))
            yield "\t".join([kind, row.get("id"), row.get("smirks"), numbers])


if __name__ == "__main__":
    print("\n".join(table(Path(sys.argv[1]))))
