"""Rows of windows with a known free energy, whose samples have any of the faults of `series`.

They go through the sampler's own steps (the pilot, the placing of the rest, and the dropping of drift) without its
files and workers. kT is 1.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from support.hard import series

from openmm_kb.core.units import BOLTZMANN
from openmm_kb.nucleation.profiles.result import free_energy_profile
from openmm_kb.sampling.windows.integration import integrand, integrate
from openmm_kb.sampling.windows.refinement import place
from openmm_kb.sampling.windows.samples import WindowSamples
from openmm_kb.sampling.windows.settings import BLOCK, Budget, end_weighted
from openmm_kb.sampling.windows.settling import settle


def usual(rng, n):
    return series.memory(rng, n, 2)


@dataclass(frozen=True)
class Row:
    """U = f(λ) x with f = λ⁴ or λ, where x is the sum of three independent parts, each with its exact distribution.

    `noise` gives a Gaussian series of unit variance. `hop` is (height, mean of the two stays) of a switch whose states
    are equally likely at f = ½. `skewed` is the shape of a gamma variable. `drift` is (height in the forward sweep,
    height in the backward sweep, time) of an offset that decays.
    """

    noise: object = usual
    blocks: int = 15
    windows: int = 9
    power: int = 1
    width: float = 2.0
    hop: tuple = ()
    skewed: float = 0.0
    drift: tuple = (0, 0, 1)

    def exact(self):
        """The switch adds nothing, by symmetry."""
        return -(self.width**2) / 2 + self.skewed * np.log(4)

    def sweep(self, rng, value, direction, n):
        coupling = value**self.power
        x = self.width * (self.noise(rng, n) - coupling * self.width)
        x += self.drift[direction] * np.exp(-np.arange(n) / self.drift[2])
        if self.hop:
            height, stay = self.hop
            share = special.expit(height * (0.5 - coupling))
            x += height * (series.visits(rng, n, share, 2 * stay * share) - 0.5)
        if self.skewed:
            x += 3 / (1 + 3 * coupling) * series.gamma(rng, n, self.skewed, 3)
        return x[:, None]

    def energy(self, value, x):
        return value**self.power * x[:, 0]

    def slope(self, value, x):
        return self.power * value ** (self.power - 1) * x

    def integrand(self, samples):
        return integrand(samples.map(self.slope), {0: (0, 1)}, "")

    def run(self, rng):
        return integrate(self.sample(rng), self.energy, self.slope, ["x"], 1.0)[0]

    def sample(self, rng, even=False):
        """With `even`, as runs of the first format were sampled and cut."""
        values, budget = end_weighted(self.windows), Budget(self.blocks, self.blocks * (1 if even else 20))
        chains = [[self.sweep(rng, value, k, 3 * BLOCK * self.blocks) for k in (0, 1)] for value in values]
        plan = dict.fromkeys(values.tolist(), budget.pilot)
        while True:
            ends = [BLOCK * plan[value] for value in values]
            sweeps = [(forward[:end], backward[:end]) for (forward, backward), end in zip(chains, ends, strict=True)]
            samples = settle(WindowSamples("λ", values, sweeps), lambda _, x: x[:, 0], always=even)
            if sum(plan.values()) >= self.blocks * self.windows:
                return samples
            plan = place(samples, self.integrand(samples)[1], plan, values, budget)


@dataclass(frozen=True)
class Umbrellas:
    """On a slope of 1.5 kT, a restraint of 4 kT leaves Gaussians of width ½, moved by ⅜.

    `hop` is (shift, stay) of a hidden switch that tilts the slope either way, so that it moves a window by ± shift.
    """

    noise: object = usual
    samples: int = 400
    hop: tuple = (0.0, 1.0)
    drift: tuple = (0, 0, 1)

    def exact(self):
        """The free energy from 3 to 4 less that from 0 to 1."""
        q = np.linspace(0.0005, 0.9995, 1000) + np.array([[0], [3]])
        first, second = (np.exp(-1.5 * q) * np.cosh(4 * self.hop[0] * (q - 2.375))).sum(axis=1)
        return np.log(first / second)

    def sweep(self, rng, centre, direction):
        (shift, stay), n = self.hop, self.samples
        q = centre - 0.375 + 0.5 * self.noise(rng, n) + self.drift[direction] * np.exp(-np.arange(n) / self.drift[2])
        if shift:
            share = special.expit(8 * shift * (centre - 2.75))
            q += shift * (2 * series.visits(rng, n, share, max(1, 2 * stay * share)) - 1)
        return q[:, None]

    def run(self, rng):
        centres = np.arange(5.0) + 0.375
        sweeps = [(self.sweep(rng, centre, 0), self.sweep(rng, centre, 1)) for centre in centres]
        samples = settle(WindowSamples("centre", centres, sweeps), lambda _, q: q[:, 0])
        return free_energy_profile(samples, lambda c, q: 2 * (q - c) ** 2, np.arange(5.0), 1 / BOLTZMANN)[0]
