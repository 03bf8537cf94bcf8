"""Free energies from overlapping windows by MBAR (Shirts and Chodera, 2008), with errors for correlated samples.

pymbar solves the equations. Its own errors assume independent samples, so here they come from each sample's
influence: the first-order change in an estimate that the sample causes. An estimate then fluctuates as the sum of
the influences, which is a sum over time series.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from openmm_kb.core.errors import SimulationError
from openmm_kb.core.units import Floats, Ints

POOR_OVERLAP = 0.03
FORBIDDEN = 1e9  # a reduced energy that stands for infinity


@contextmanager
def _quiet_pymbar() -> Iterator[None]:
    logger = logging.getLogger("pymbar")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        logger.setLevel(level)


def _bennett(work: Floats, first: int) -> tuple[float, float]:
    """The free-energy step between two windows, and the number of samples that they share in effect."""
    shift = np.log((len(work) - first) / first)

    def excess(step: float) -> float:
        return expit(step + shift - work[:first]).sum() - expit(work[first:] - step - shift).sum()

    step = brentq(excess, work.min() - 50, work.max() + 50, xtol=1e-6, maxiter=500)
    chance = expit(step + shift - work)
    return step, float(chance @ (1 - chance))


class Neighbours:
    """Each window beside the next. `energies[k, n]` is U/kT of sample n in window k; samples go window by window.

    `overlap` runs from 0 to 0.5, for identical windows. `joined` is false where they share less than one sample.
    """

    def __init__(self, energies: Floats, counts: Ints) -> None:
        edges = np.cumsum([0, *counts])
        works = [np.diff(energies[k : k + 2, edges[k] : edges[k + 2]], axis=0)[0] for k in range(len(counts) - 1)]
        self.steps, shared = np.reshape([_bennett(work, counts[k]) for k, work in enumerate(works)], (-1, 2)).T
        self.overlap: Floats = shared * (1 / counts[:-1] + 1 / counts[1:]) / 2
        self.joined = shared >= 1
        self.gaps = tuple(np.flatnonzero(~self.joined | (self.overlap < POOR_OVERLAP)).tolist())


class Mbar:
    """The solution for windows that are all joined; `steps` are their neighbours' free-energy steps."""

    def __init__(self, energies: Floats, counts: Ints, steps: Floats) -> None:
        guess = np.cumsum([0.0, *steps])
        shifted = energies - guess[:, None]
        correction = np.zeros(len(counts))
        if len(counts) > 1:
            with _quiet_pymbar():
                from pymbar.mbar_solvers import solve_mbar

                options = {"min_sc_iter": 0, "maxiter": 100}
                protocol = [{"method": "adaptive", "tol": 1e-8, "continuation": True, "options": options}]
                # pymbar's test of convergence is relative, so it must not be handed an answer near zero.
                offset = np.arange(len(counts), dtype=float)
                solved, _ = solve_mbar(shifted + offset[:, None], counts, offset.copy(), solver_protocol=protocol)
            correction = np.asarray(solved) - offset
        self.free_energies: Floats = guess + correction
        terms = (np.log(counts) + correction)[:, None] - shifted
        self.log_weights: Floats = -logsumexp(terms, axis=0)  # of the samples, where the reduced energy is zero
        self._chances = np.exp(terms + self.log_weights)
        if not np.allclose(self._chances.sum(axis=1), counts, rtol=1e-5):
            raise SimulationError("MBAR did not converge; the windows overlap too little, so add windows or samples")
        self._hessian = np.diag(self._chances.sum(axis=1)) - self._chances @ self._chances.T

    def influence(self, coefficients: Floats) -> Floats:
        """Each sample's influence on Σ coefficients[k] f[k]; the coefficients sum to zero."""
        return -np.linalg.solve(self._hessian[1:, 1:], coefficients[1:]) @ self._chances[1:]

    def region_influence(self, weights: Floats) -> Floats:
        """Each sample's influence on −ln(P₁/P₀), given its normalised weight in region 1 minus that in region 0."""
        return self.influence(self._chances @ weights) - weights
