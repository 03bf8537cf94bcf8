"""Wolf forces timed: the tuned kernel beside LAMMPS, the portable forces beside erfc, and ten times the size.

    python benchmarks/wolf_speed.py [benzoic-acid] [water] [portable] [size] [--cores 2] [--rounds 3]

Rivals take turns, round after round, and each time is the median over the rounds. LAMMPS needs the `benchmarks` extra.
"""

import argparse
import math
import multiprocessing
import resource
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import openmm
import wolf_lammps
from wolf_systems import Case, benzoic_acid, energy_and_forces, relative_rms, start, warmed, water

import openmm_kb as kb
from openmm_kb.core.read_pair_model import read_pair_model
from openmm_kb.core.units import COULOMB, Floats
from openmm_kb.surfaces.cleaving import CleavedSystem


def seconds_per_step(context: openmm.Context, steps: int) -> float:
    begin = time.perf_counter()
    context.getIntegrator().step(steps)
    return (time.perf_counter() - begin) / steps


def take_turns(rivals: dict[str, Callable[[], float]], rounds: int) -> list[float]:
    times = np.array([[rival() for rival in rivals.values()] for _ in range(rounds)]).T
    for name, each in zip(rivals, 1000 * times, strict=True):
        print(f"  {name:42} {statistics.median(each):8.2f} ms  ({each.min():.2f} to {each.max():.2f})", flush=True)
    return np.median(times, axis=1).tolist()


def beside_lammps(case: Case, cores: int, rounds: int) -> None:
    """Whole steps at constant energy, with the same bonded terms and constraints, from the same positions."""
    case, rigid = warmed(case, threads=cores), case.system.getNumConstraints() > 0
    if rigid:
        system = kb.with_wolf(case.system, backend="numba", threads=cores)
    else:
        system = kb.cleave(case.system, case.positions, backend="numba", threads=cores, compare_forces=False).system
    context = start(system, case.positions, openmm.VerletIntegrator(case.timestep), cores)
    velocities = context.getState(velocities=True).getVelocities(asNumpy=True)._value
    data = wolf_lammps.data_file(case.system, case.bonds, case.positions, case.box, velocities)
    energy, forces = energy_and_forces(context)
    outputs = []

    def lammps(ranks: int, threads: int) -> float:
        options = {"steps": 60, "timestep": case.timestep, "rigid": rigid, "ranks": ranks, "threads": threads}
        outputs.append(wolf_lammps.run(data, **options))
        return outputs[-1].seconds / 60

    print(f"{case.name}, {len(case.positions)} atoms, {cores} cores")
    rivals = {
        'backend="numba"': partial(seconds_per_step, context, 300),
        "LAMMPS, MPI": partial(lammps, cores, 0),
        "LAMMPS, MPI with the OpenMP styles": partial(lammps, cores, 1),
        "LAMMPS, OpenMP": partial(lammps, 1, cores),
    }
    ours, *theirs = take_turns(rivals, rounds)
    print(f"  {min(theirs) / ours:.2f} times the steps per second of LAMMPS's best (target: 3)")
    print(
        f"  The energies differ by {energy - outputs[0].energy:.2g} of {energy:.0f} kJ/mol, and the forces by "
        f"{relative_rms(forces, outputs[0].forces):.1e}; LAMMPS built {outputs[0].builds} lists in 60 steps"
    )


def plain_erfc(case: Case, cleaved: CleavedSystem) -> openmm.System:
    """The cleaved System with the pair force as one would first write it; without soft cores."""
    system, model = openmm.XmlSerializer.clone(cleaved.system), read_pair_model(case.system)
    system.removeForce([force.getName() for force in system.getForces()].index("WolfPairForce"))
    edge = math.erfc(0.75 * 1.4) / 1.4
    slope = (edge + 1.5 / math.sqrt(math.pi) * math.exp(-((0.75 * 1.4) ** 2))) / 1.4
    force = openmm.CustomNonbondedForce(
        f"select(step(abs(h1-h2)-0.5), lambda_cleave^4, 1)*(step(1.2-r)*4*e1*e2*(x^12-x^6)"
        f"+{COULOMB}*q1*q2*(erfc(0.75*r)/r-{edge}+{slope}*(r-1.4))); x=(s1+s2)/r"
    )
    force.addGlobalParameter(cleaved.parameter, 1)
    force.addEnergyParameterDerivative(cleaved.parameter)
    for name in "qseh":
        force.addPerParticleParameter(name)
    sigma, epsilon = (table.diagonal()[model.types] for table in model.sigma_epsilon())
    for row in zip(model.charges, sigma / 2, epsilon**0.5, cleaved.positions[:, 2] / cleaved.box[2, 2], strict=True):
        force.addParticle(row)
    for pair in model.exclusions.tolist():
        force.addExclusion(*pair)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(1.4)
    system.addForce(force)
    return system


def beside_erfc(cores: int, rounds: int) -> None:
    case = warmed(benzoic_acid(), threads=cores)
    cleaved = kb.cleave(case.system, case.positions, compare_forces=False)
    ours, plain = (
        start(system, case.positions, openmm.VerletIntegrator(case.timestep), cores)
        for system in (cleaved.system, plain_erfc(case, cleaved))
    )
    for context in (ours, plain):
        context.setParameter(cleaved.parameter, 0.8)
    difference = relative_rms(energy_and_forces(ours)[1], energy_and_forces(plain)[1])
    print(f"{case.name}, {len(case.positions)} atoms, {cores} cores; the forces differ by {difference:.1e}")
    rivals = {
        'backend="openmm"': partial(seconds_per_step, ours, 10),
        "erfc with a parameter derivative": partial(seconds_per_step, plain, 10),
    }
    fast, slow = take_turns(rivals, rounds)
    print(f"  {slow / fast:.2f} times as fast (target: 2.5)")


_kept: list[openmm.Context] = []  # a worker's Context


def _set_up(backend: str, tiles: tuple[int, int, int], positions: Floats, cores: int) -> tuple[float, float]:
    """In a fresh process: the seconds that `cleave` takes, and the megabytes that the System and its run need."""

    def prepare(case: Case, positions: Floats, **potential: float) -> float:
        begin = time.perf_counter()
        cleaved = kb.cleave(case.system, positions, backend=backend, threads=cores, **potential)
        spent = time.perf_counter() - begin
        _kept[:] = [start(cleaved.system, positions, openmm.VerletIntegrator(case.timestep), cores)]
        cleaved.cross_energies(_kept[0])
        return spent

    def resident() -> float:
        with open("/proc/self/statm", encoding="ascii") as file:
            return int(file.read().split()[1]) * resource.getpagesize() / 1e6

    tiny = benzoic_acid(repeats=(3, 3, 1), cutoff=0.7)
    prepare(tiny, tiny.positions, alpha=1.4, coulomb_cutoff=0.75, lj_cutoff=0.75)  # loads the libraries
    before = resident()
    case = benzoic_acid(repeats=tuple(np.multiply(tiles, (6, 6, 3))))
    shifts = np.array(list(np.ndindex(tiles))) / tiles @ case.box
    return prepare(case, (positions + shifts[:, None]).reshape(-1, 3)), resident() - before


def _step(steps: int) -> float:
    return seconds_per_step(_kept[0], steps)


def _rebuild() -> float:
    """One force evaluation after a jump that outdates the neighbour list."""
    positions = _kept[0].getState(positions=True).getPositions(asNumpy=True)._value
    positions[:15] += _kept[0].getState().getPeriodicBoxVectors(asNumpy=True)._value[0]
    _kept[0].setPositions(positions)
    begin = time.perf_counter()
    _kept[0].getState(forces=True)
    return time.perf_counter() - begin


def ten_times(cores: int, rounds: int) -> None:
    positions, spawn = warmed(benzoic_acid(), threads=cores).positions, multiprocessing.get_context("spawn")
    for backend, steps in (("numba", 8), ("openmm", 1)):
        with ProcessPoolExecutor(1, spawn) as small, ProcessPoolExecutor(1, spawn) as large:
            print(f'benzoic acid, {len(positions)} atoms and ten times that, backend="{backend}", {cores} cores')
            (t, memory), (t10, memory10) = (
                pool.submit(_set_up, backend, tiles, positions, cores).result()
                for pool, tiles in ((small, (1, 1, 1)), (large, (2, 5, 1)))
            )
            rivals = {
                "a step": lambda small=small, steps=steps: small.submit(_step, 10 * steps).result(),
                "a step, ten times the size": lambda large=large, steps=steps: large.submit(_step, steps).result(),
                "forces with a new list": lambda small=small: small.submit(_rebuild).result(),
                "forces with a new list, ten times the size": lambda large=large: large.submit(_rebuild).result(),
            }
            step, step10, build, build10 = take_turns(rivals, rounds)
            print(f"  cleave() {t:.1f} and {t10:.1f} s; memory {memory:.0f} and {memory10:.0f} MB")
            print(
                f"  Ratios (target: at most 12): step {step10 / step:.1f}, new list {build10 / build:.1f}, "
                f"cleave() {t10 / t:.1f}, memory {memory10 / memory:.1f}"
            )


def main() -> None:
    parts = {
        "benzoic-acid": lambda *options: beside_lammps(benzoic_acid(), *options),
        "water": lambda *options: beside_lammps(water(), *options),
        "portable": beside_erfc,
        "size": ten_times,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="by default, all")
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"{unknown.pop()} is none of {', '.join(parts)}")
    for name in options.parts or parts:
        parts[name](options.cores, options.rounds)


if __name__ == "__main__":
    main()
