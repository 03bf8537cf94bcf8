"""Whether bare numbers that should be nanometres are in another unit, most often ångströms."""

import warnings

import numpy as np
from scipy.spatial import KDTree

from openmm_kb.core.box import minimum_image
from openmm_kb.core.errors import InputError, KBWarning
from openmm_kb.core.units import Floats, Ints

_SAMPLE = 64  # bonds or atoms; a wrong unit affects them all
_STRETCH = 2.5  # no bond is this many times longer or shorter than its rest length
_LONELY = 1.8  # nm; read as ångströms, nearer than any two atoms without a bond
_OVERLAP = 0.1  # nm
_UNITS = {10.0: "ångströms", 18.897: "bohrs", 1000.0: "picometres"}
_REMEDY = "give nanometres, or a Quantity such as positions * openmm.unit.angstrom"


def _sample(size: int) -> Ints:
    """Indices spread over a range, with no period that could match a molecule's."""
    if size <= _SAMPLE:
        return np.arange(size)
    return (np.arange(_SAMPLE) * 0.6180339887 % 1 * size).astype(np.int64)


def _warn(message: str) -> None:
    warnings.warn(message, KBWarning, stacklevel=5)


class LengthScale:
    """The lengths that a configuration should have: those of its bonds, and the usual widths of its box."""

    def __init__(self, pairs: Ints, lengths: Floats, widths: Floats | None = None, bead: float = 0.0) -> None:
        """`bead` is the diameter of a particle, for a model whose particles may be much larger than atoms."""
        chosen = _sample(len(pairs))
        self._first, self._second = pairs[chosen].T
        self._lengths, self._widths, self._lonely = lengths[chosen], widths, max(_LONELY, 3 * bead)

    def check(self, positions: Floats, box: Floats | None, name: str = "positions") -> None:
        """Refuses what the bonds prove wrong, and warns of what only the box or the spacing makes unlikely."""
        if len(self._lengths):
            self._check_bonds(positions, box, name)
        elif self._too_sparse(positions, box):
            _warn(f"{name} may be in ångströms: no two atoms are within {self._lonely:g} nm; if so, {_REMEDY}")
            return
        if box is not None and self._box_too_wide(positions, box):
            _warn(
                "the box may be in ångströms: it is about ten times as wide as the atoms in it; if so, give nanometres "
                "or a Quantity, and if not, give the System or the Topology this box"
            )

    def _check_bonds(self, positions: Floats, box: Floats | None, name: str) -> None:
        links = positions[self._first] - positions[self._second]
        plain = np.linalg.norm(links, axis=1) / self._lengths
        if 2 * np.count_nonzero((plain < _STRETCH) & (plain > 1 / _STRETCH)) >= len(plain):
            return
        imaged = np.linalg.norm(minimum_image(links, box), axis=1) / self._lengths
        if 2 * np.count_nonzero((imaged < _STRETCH) & (imaged > 1 / _STRETCH)) >= len(plain):
            return
        ratio = float(np.median(plain))
        cause = "they are in another unit or another order of atoms, or their simulation has blown up"
        for factor, unit_name in _UNITS.items():
            if abs(ratio / factor - 1) < 0.25:
                cause = f"they seem to be in {unit_name}"
        raise InputError(f"in {name} the bonds are {ratio:.3g} times as long as they should be: {cause}; {_REMEDY}")

    def _too_sparse(self, positions: Floats, box: Floats | None) -> bool:
        """Whether the atoms are spaced as those of a solid or liquid are in ångströms. A true gas has close pairs."""
        if len(positions) < 3:
            return False
        if np.square(positions[1:] - positions[0]).sum(axis=1).min() < self._lonely**2:
            return False
        nearest = KDTree(positions).query(positions, 2)[0][:, 1]
        if nearest.min() < self._lonely or np.median(nearest) > 3.5 * self._lonely:
            return False
        if box is None or (np.ptp(positions, axis=0) < 3 * np.diag(box)).all():
            return box is None or self._widths is None or not np.allclose(np.diag(box), self._widths, rtol=0.5)
        # Atoms that have diffused far are sparse too, but do not land on each other in the box.
        wrapped = minimum_image(positions, box)
        return bool(KDTree(wrapped).query(wrapped, 2)[0][:, 1].min() < 2 * _OVERLAP) or len(positions) < _SAMPLE

    def _box_too_wide(self, positions: Floats, box: Floats) -> bool:
        widths = np.diag(box)
        if self._widths is not None and not (np.abs(widths / self._widths - 10) < 3).all():
            return False
        filled = np.ptp(positions[_sample(len(positions))], axis=0) / widths
        if self._widths is not None:
            return bool((filled < 0.4).all() and (filled > 0.04).all())
        return bool(len(positions) > _SAMPLE and (np.abs(filled - 0.11) < 0.04).all())
