"""What `cleave` refuses or warns of."""

import numpy as np
import openmm
import pytest
from support.broughton_gilmer import broughton_gilmer
from support.cleaving import RECTANGULAR, SHORT, TRICLINIC, chains, context_for, gas

import openmm_kb as kb


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axis": 3}, "axis must be 0, 1 or 2"),
        ({"n": 0}, "n must be a whole number"),
        ({"n": 2.5}, "n must be a whole number"),
        ({"backend": "lammps"}, "backend must be"),
        ({"coulomb_cutoff": 1.4}, "at least twice the cutoff of 1.4 nm"),
        ({"box": TRICLINIC.T}, "box must be three row vectors"),
        ({"box": TRICLINIC + np.outer([0, 0, 1], TRICLINIC[0]), "axis": 0}, "would change the face"),
        ({"positions": np.zeros((3, 3))}, r"must be \(256, 3\)"),
        ({"positions": np.full((256, 3), np.nan)}, "NaN"),
        ({"system": "system.xml"}, "must be an openmm.System"),
    ],
)
def test_bad_arguments(options, message):
    system, positions = chains()
    with pytest.raises(kb.InputError, match=message):
        kb.cleave(**{"system": system, "positions": positions} | SHORT | options)


def test_systems_that_cannot_be_cleaved():
    system, positions = chains()
    with pytest.raises(kb.InputError, match="already comes from cleave"):
        kb.cleave(kb.with_wolf(system), positions, **SHORT)
    system.addForce(openmm.MonteCarloBarostat(1, 300))
    with pytest.raises(kb.InputError, match=r"MonteCarloBarostat.*fixed cell"):
        kb.cleave(system, positions, **SHORT)
    with pytest.raises(kb.UnsupportedForceError, match="not periodic"):
        kb.cleave(*chains(method=openmm.NonbondedForce.NoCutoff), **SHORT)
    system, positions = broughton_gilmer()
    with pytest.raises(kb.InputError, match="already has the global parameter"):
        kb.cleave(kb.cleave(system, positions).system, positions)
    system.addForce(openmm.CustomManyParticleForce(3, "0"))
    with pytest.raises(kb.UnsupportedForceError, match="CustomManyParticleForce"):
        kb.cleave(system, positions)


def test_an_endless_chain_is_cut_only_along_its_length():
    system = gas([0] * 10, [0.3] * 10, [1] * 10, 3 * np.eye(3), [(k, (k + 1) % 10) for k in range(10)])
    positions = [[1, 1, 0.3 * k] for k in range(10)]
    with pytest.raises(kb.InputError, match="bonded to its own periodic image"):
        kb.cleave(system, positions)
    assert kb.cleave(system, positions, axis=0).area == pytest.approx(18)


def test_doubtful_input_gets_a_warning():
    system, positions = chains()
    with pytest.warns(kb.KBWarning, match="runs through a layer"):
        kb.cleave(system, positions - 0.025 * TRICLINIC[2], **SHORT)
    with pytest.warns(kb.KBWarning, match="barely twice the cutoff"):
        kb.cleave(system, positions, coulomb_cutoff=1.0, lj_cutoff=0.8)
    with pytest.warns(kb.KBWarning, match="inside the soft core"):
        kb.cleave(system, np.vstack([positions[4:8] + 0.02, positions[4:]]), **SHORT)
    cleaved = kb.cleave(system, positions, **SHORT)
    with pytest.warns(kb.KBWarning, match="Reference platform can miss pairs"):
        cleaved.cross_energies(context_for(cleaved.system, positions))
    system, positions = broughton_gilmer()
    system.getForce(0).setUseLongRangeCorrection(True)
    with pytest.warns(kb.KBWarning, match="long-range correction"):
        assert not kb.cleave(system, positions).system.getForce(0).getUseLongRangeCorrection()


@pytest.mark.parametrize("backend", ["openmm", "numba"])
def test_cross_energies_are_refused_when_they_would_mean_nothing(backend):
    system, positions = chains(RECTANGULAR)
    cleaved = kb.cleave(system, positions, backend=backend, **SHORT)
    with pytest.raises(kb.InputError, match="does not belong"):
        cleaved.cross_energies(context_for(system, positions))
    with pytest.raises(kb.SimulationError, match="not the one that was cleaved"):
        cleaved.cross_energies(context_for(cleaved.system, positions, box=1.01 * RECTANGULAR))
    positions[:4, 2] += 0.9
    with pytest.raises(kb.SimulationError, match=r"has moved 0\.[89]\d nm"):
        cleaved.cross_energies(context_for(cleaved.system, positions))


def test_the_portable_force_notices_a_pair_that_it_would_scale_wrongly():
    """The atoms start under half a box apart, and then come within the cutoff through the cut."""
    system, start = gas([0, 0], [0.3, 0.3], [1, 1], 3 * np.eye(3)), np.array([[1, 1, 0.8], [1, 1, 2.2]])
    moved = start + np.outer([-0.35, 0.35], [0, 0, 1])
    portable, tuned = (kb.cleave(system, start, backend=backend) for backend in ("openmm", "numba"))
    with pytest.raises(kb.SimulationError, match="thicker cell"):
        portable.cross_energies(context_for(portable.system, moved))
    assert tuned.cross_energies(context_for(tuned.system, moved)).lj == pytest.approx(4 * (3**-12 - 3**-6), rel=1e-5)
