from types import SimpleNamespace

import numpy as np
import pytest
from support.layouts import beads, context_of

from openmm_kb.core.internals import state_vectors


@pytest.mark.parametrize("kind", ["Positions", "Velocities", "Forces"])
def test_a_state_is_read_alike_without_openmms_private_getters(kind):
    context = context_of(beads(8)[1], 0.4 * np.array(list(np.ndindex(2, 2, 2))))
    context.setVelocitiesToTemperature(300, 1)
    state = context.getState(positions=True, velocities=True, forces=True)
    public = SimpleNamespace(**{f"get{kind}": getattr(state, f"get{kind}")})
    quick = state_vectors(state, getattr(state, kind))
    assert quick.any() and np.array_equal(state_vectors(public, getattr(state, kind)), quick)
