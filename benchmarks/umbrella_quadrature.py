"""Umbrella and equilibrium path sampling against quadrature, on a double well in two dimensions.

Each method is run with many seeds. Their mean shows any bias, and their scatter tests the error bars.

    python benchmarks/umbrella_quadrature.py
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import openmm
from openmm import app

import openmm_kb as kb
from openmm_kb.core.units import BOLTZMANN, Floats
from openmm_kb.nucleation.profiles.result import FreeEnergyProfile

KT = BOLTZMANN * 300
ENERGY = "6*((x/0.2)^2 - 1)^2 + 0.5*((y - 0.5*x)/0.05)^2"  # in kT
CENTRES = np.linspace(-0.24, 0.24, 11)
EDGES = np.linspace(-0.225, 0.225, 16)


def force(expression: str) -> openmm.CustomExternalForce:
    result = openmm.CustomExternalForce(expression)
    result.addParticle(0)
    return result


def simulation() -> app.Simulation:
    system = openmm.System()
    system.addParticle(12)
    system.addForce(force(f"{KT}*({ENERGY})"))
    integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.015)
    result = app.Simulation(app.Topology(), system, integrator, openmm.Platform.getPlatformByName("Reference"))
    result.context.setPositions([[-0.2, -0.1, 0]])
    return result


def by_quadrature(share_of_y: float) -> Floats:
    """F along (1 − s) x + 2 s y, with s the share of y."""
    q, y = np.meshgrid(EDGES[0] + (np.arange(1500) + 0.5) * np.ptp(EDGES) / 1500, np.linspace(-0.6, 0.6, 1200))
    x = (q - 2 * share_of_y * y) / (1 - share_of_y)
    density = np.exp(-6 * ((x / 0.2) ** 2 - 1) ** 2 - 0.5 * ((y - 0.5 * x) / 0.05) ** 2).sum(axis=0)
    return -KT * np.log(density.reshape(len(EDGES) - 1, -1).sum(axis=1))


def report(name: str, method: Callable[[int], FreeEnergyProfile], exact: Floats, replicas: int) -> None:
    profiles = [method(seed) for seed in range(replicas)]
    middles, exact = profiles[0].coordinate, exact - exact[0]
    found = np.array([[(e.value, e.error) for e in (p.difference(middles[0], q) for q in middles)] for p in profiles])
    values, errors = found[:, 1:, 0], found[:, 1:, 1]
    z, top = (values - exact[1:]) / errors, len(middles) // 2
    mean_errors = values.std(axis=0, ddof=1) / np.sqrt(replicas)
    offsets = values.mean(axis=0) - exact[1:]
    worst = np.argmax(np.abs(offsets / mean_errors))
    cells = [
        name,
        replicas,
        f"{exact[top]:.2f}",
        kb.Estimate(values[:, top - 1].mean(), mean_errors[top - 1]),
        kb.Estimate(offsets[worst], mean_errors[worst]),
        f"{np.sqrt(np.mean(z**2)):.2f}",
        f"{np.mean(np.abs(z) < 2):.1%}",
        sum(bool(profile.problems) for profile in profiles),
    ]
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicas", type=int, default=16)
    replicas = parser.parse_args().replicas
    warnings.simplefilter("ignore", kb.KBWarning)
    common = {"centres": CENTRES, "bins": EDGES, "workers": 1, "progress": False}

    def umbrella(expression: str) -> Callable[[int], FreeEnergyProfile]:
        dynamics = {"duration": 60, "equilibration": 2, "interval": 10}
        return lambda seed: kb.umbrella_sampling(simulation(), force(expression), seed=seed, **dynamics, **common)

    def paths(seed: int) -> FreeEnergyProfile:
        moves = {"moves": 1000, "frames": 5, "interval": 4}
        return kb.equilibrium_path_sampling(simulation(), lambda xyz, box: xyz[0, 0], seed=seed, **moves, **common)

    print(
        "| Method | Runs | Barrier, exact | Mean of the runs | Worst bin, off by | RMS z | Within 2 errors | Warned |"
    )
    print("|---|---|---|---|---|---|---|---|")
    report("Umbrella, x", umbrella("x"), by_quadrature(0), replicas)
    report("Umbrella, 0.7 x + 0.6 y", umbrella("0.7*x + 0.6*y"), by_quadrature(0.3), replicas)
    report("Equilibrium paths, x", paths, by_quadrature(0), replicas)


if __name__ == "__main__":
    main()
