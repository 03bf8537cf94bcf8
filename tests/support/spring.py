"""A window job with a closed form: ten springs whose stiffness goes from 1 to `ratio`, sampled without dynamics."""

from dataclasses import dataclass

import numpy as np

from openmm_kb import SimulationError
from openmm_kb.core.frames import Frame
from openmm_kb.sampling.windows.integration import integrate
from openmm_kb.sampling.windows.job import WindowJob
from openmm_kb.sampling.windows.settings import end_weighted

SPRINGS = 10


@dataclass(frozen=True)
class Springs:
    """An autoregressive walk in equilibrium at kT = 1. Past λ = 0.9 a switch flips for good, and adds `memory`."""

    ratio: float = 4.0
    correlation: float = 0.7
    memory: float = 0.0
    explodes: float | None = None

    def exact(self):
        return SPRINGS / 2 * np.log(self.ratio)

    def enter(self, frame, origin, value, seed):
        switch = float(frame.positions[0, 1] or value > 0.9)
        return Frame(np.column_stack([np.random.default_rng(seed).normal(size=SPRINGS), np.full(SPRINGS, switch)]))

    def sample(self, frame, value, samples, seed):
        if value == self.explodes and frame.positions[0, 1]:
            raise SimulationError("it blew up")
        (x, switch), walk = frame.positions.T, []
        for kick in np.random.default_rng(seed).normal(size=(samples, SPRINGS)) * np.sqrt(1 - self.correlation**2):
            walk.append(x := self.correlation * x + kick)
        gaps = (self.ratio - 1) * np.square(walk) / 2 / (1 + (self.ratio - 1) * value) + self.memory * switch
        return Frame(np.column_stack([x, switch])), np.column_stack([gaps[:, :3].sum(axis=1), gaps[:, 3:].sum(axis=1)])


def analyse(samples):
    if {0, 1} & set(samples.failed):
        raise SimulationError("an end is missing")
    return integrate(samples, lambda lam, rows: lam * rows.sum(axis=1), lambda _, rows: rows, ("three", "seven"), 1.0)


def job(windows=9, **options):
    start = Frame(np.zeros((SPRINGS, 2)))
    return WindowJob(
        "λ", end_weighted(windows), Springs(**options), [(0.0, start)], analyse, {"ratio": options.get("ratio")}
    )
