"""The records of MOL and SDF files, V2000 and V3000."""

import re

from rdkit import Chem, rdBase

from openmm_kb.core.errors import InputError

_COUNTS = re.compile(r"^[ \d]{6}[ \d]*(V[23]000)?\s*$", re.IGNORECASE)


def molfile_records(text: str) -> list[str]:
    return [record for record in re.split(r"(?m)^\$\$\$\$.*\n?", text) if record.strip()]


def _atom_line(line: str) -> str:
    """With its element in the usual letter case."""
    return line[:31] + line[31:34].capitalize() + line[34:]


def _tidied(record: str, what: str) -> str:
    """The record with exactly three lines of heading, and no blank lines or data fields after them."""
    lines = record.split("\n")
    versioned = (k for k, line in enumerate(lines) if re.search(r"\d +V[23]000\s*$", line, re.IGNORECASE))
    start = next(versioned, None)
    if start is None:
        start = next((k for k, line in enumerate(lines) if line.strip() and _COUNTS.match(line)), None)
    if start is None:
        raise InputError(f"{what} is no MOL or SDF file: it has no line with the counts of atoms and bonds")
    counts, *body = (line.rstrip() for line in lines[start:] if line.strip())
    body = [line.upper() if line.startswith("m  ") else line for line in body]
    body = [re.sub(r" CFG=[46]\b", "", line) for line in body]  # Open Babel writes V2000's codes into V3000
    if (end := next((k for k, line in enumerate(body) if line.split() == ["M", "END"]), None)) is None:
        raise InputError(f"{what} is cut short: it has no line 'M  END'")
    if "V3000" not in counts.upper() and counts[:3].strip().isdigit():
        body[: int(counts[:3])] = map(_atom_line, body[: int(counts[:3])])
    return "\n".join(["", "", "", counts.upper(), *body[:end], "M  END", ""])


def read_molfile(record: str, what: str) -> Chem.Mol:
    """One record as it is drawn, not yet sanitized."""
    with rdBase.BlockLogs():
        block = _tidied(record, what).encode("ascii", "replace").decode()
        mol = Chem.MolFromMolBlock(block, sanitize=False, removeHs=False)
    if mol is None:
        raise InputError(
            f"cannot read {what} as a MOL record: its atoms and bonds do not fit its counts, their columns are "
            "shifted, or an element is unknown; save it again from the program that made it"
        )
    if any(group.GetProp("TYPE") in ("SRU", "COP", "MON") for group in Chem.GetMolSubstanceGroups(mol)):
        raise InputError(f"{what} holds a polymer's repeating unit; draw one whole molecule")
    return mol
