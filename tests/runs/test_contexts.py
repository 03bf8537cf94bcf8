import warnings

import numpy as np
import openmm
import pytest
from support.layouts import TRICLINIC, beads
from support.small_systems import langevin, parabola

import openmm_kb as kb
from openmm_kb import KBWarning
from openmm_kb.core.pair_model import BIAS_FORCE_NAME
from openmm_kb.runs.contexts import ContextRecipe


def test_a_triclinic_box_on_reference_is_warned_of():
    integrator = openmm.VerletIntegrator(0.001)
    with pytest.warns(KBWarning, match="miss pairs"):
        ContextRecipe(beads(2, box=TRICLINIC)[1], integrator, "reference")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for box, platform in ((TRICLINIC, "CPU"), (3 * np.eye(3), "Reference"), (None, "Reference")):
            ContextRecipe(beads(2, box=box)[1], integrator, platform)


def test_a_driver_refuses_a_system_with_the_plugins_bias():
    simulation, stand_in = parabola(langevin()), openmm.HarmonicBondForce()
    stand_in.setName(BIAS_FORCE_NAME)
    simulation.system.addForce(stand_in)
    with pytest.raises(kb.InputError, match="add_kinetic_bias"):
        kb.umbrella_sampling(simulation, simulation.system.getForce(0), [0, 0.1, 0.2], workers=1)
