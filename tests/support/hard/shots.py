"""Outcomes of shots with a known committor, along chains whose points are correlated."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from support.hard.series import memory, visits

import openmm_kb as kb

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
_WEIGHTS /= _WEIGHTS.sum()


@dataclass(frozen=True)
class Chains:
    """p_B = ½ (1 + tanh r), where r = q + `hidden` × a variable that is not offered, beside `useless` candidates.

    All have a correlation time of `time` shots, unless the hidden one has its own. With `switch` it has two states.
    With `wander` the slope of q changes slowly. By symmetry, the transition state is always at q = 0.
    """

    time: float = 50
    hidden: float = 0.0
    hidden_time: float = 0.0
    switch: bool = False
    wander: float = 0.0
    useless: int = 10
    chains: int = 4
    shots: int = 500

    def slope(self):
        """That of the best model in q alone, from endless shots."""
        values, weights = (np.array([-1, 1]), np.array([0.5, 0.5])) if self.switch else (_NODES, _WEIGHTS)
        q = _NODES[:, None]
        truth = special.expit(2 * (q * np.exp(self.wander * values) + self.hidden * values)) @ weights
        slope = 0.5
        for _ in range(30):
            model = special.expit(2 * slope * _NODES)
            slope += _WEIGHTS @ (_NODES * (truth - model)) / (_WEIGHTS @ (2 * _NODES**2 * model * (1 - model)))
        return slope

    def run(self, rng, bootstrap=0):
        def along(time):
            return np.concatenate([memory(rng, self.shots, time) for _ in range(self.chains)])

        q, time = along(self.time), self.hidden_time or self.time
        hidden = along(time)
        if self.switch:
            hidden = np.concatenate([2 * visits(rng, self.shots, 0.5, 2 * time) - 1 for _ in range(self.chains)])
        reached_b = rng.random(len(q)) < special.expit(2 * (q * np.exp(self.wander * hidden) + self.hidden * hidden))
        cvs = {"q": q, **{f"useless {k}": along(self.time) for k in range(self.useless)}}
        chains = np.repeat(range(self.chains), self.shots)
        return kb.maximize_likelihood(cvs, reached_b, chains=chains, bootstrap=bootstrap, progress=False)


@dataclass(frozen=True)
class Surface:
    """Committors of ½ (1 + erf(x / √2)), where x = `middle` + `spread` × `noise`, a Gaussian series."""

    noise: object
    points: int = 200
    shots: int = 20
    middle: float = 0.0
    spread: float = 0.4

    def exact(self):
        """The mean and the width."""
        committors = special.ndtr(self.middle + self.spread * _NODES)
        mean = _WEIGHTS @ committors
        return mean, np.sqrt(_WEIGHTS @ (committors - mean) ** 2)

    def run(self, rng):
        committors = special.ndtr(self.middle + self.spread * self.noise(rng, self.points))
        return kb.histogram_test(rng.binomial(self.shots, committors), self.shots)
