"""What the totals of a shooting run say about its settings."""

from collections.abc import Mapping, Sequence

import numpy as np

from openmm_kb.core.units import Floats, Ints
from openmm_kb.nucleation.shooting.store import Chain
from openmm_kb.order.basins import Outcome

_FEWEST = 40  # shots before a rate means anything
_LOW_ACCEPTANCE = 0.15
_MANY_UNDECIDED = 0.15
_UNMIXED = 0.3  # of an order parameter's variance lying between the halves of chains: a split R̂ of 1.2


def _totals(chains: Sequence[Chain]) -> tuple[int, int, int, int]:
    legs = np.sum([chain.legs for chain in chains], axis=0)
    shots, accepted = sum(chain.shots for chain in chains), sum(chain.accepted for chain in chains)
    return shots, accepted, int(legs[Outcome.UNDECIDED]), int(legs[Outcome.BLOWN_UP])


def rates(chains: Sequence[Chain]) -> str:
    """The running rates, for a progress bar."""
    shots, accepted, undecided, blown = _totals(chains)
    if not shots:
        return ""
    text = f"accepted {accepted / shots:.0%}, undecided {undecided / (2 * shots):.0%}"
    return f"{text}, {blown} blown up" if blown else text


def advice(chains: Sequence[Chain]) -> dict[str, str]:
    """A sentence for each thing that is going badly."""
    shots, accepted, undecided, blown = _totals(chains)
    found = {}
    if blown:
        found["blown up"] = f"{blown} of {2 * shots} legs blew up: shorten the time step."
    if shots < _FEWEST:
        return found
    if undecided > _MANY_UNDECIDED * 2 * shots:
        found["undecided"] = (
            f"{undecided / (2 * shots):.0%} of the legs reached no basin, so slow paths are under-represented: "
            "raise `length`, widen the basins, or look for a third state between them."
        )
    elif accepted < _LOW_ACCEPTANCE * shots:
        found["acceptance"] = (
            f"Only {accepted / shots:.0%} of the shots were accepted, so the points lie far from the transition "
            "state: lower `separation`, widen the basins towards the barrier, or use find_start."
        )
    if accepted >= _FEWEST and sum(chain.unpaired for chain in chains) > 0.7 * accepted:
        found["unpaired"] = (
            "Most paths end before their second shooting point, so the chains hardly move: "
            "lower `separation` or `interval`."
        )
    return found


def mixing_advice(cvs: Mapping[str, Floats], chain: Ints) -> list[str]:
    """A sentence if the chains, or the two halves of one, have sampled different values of an order parameter."""
    halves = [half for index in np.unique(chain) for half in np.array_split(np.flatnonzero(chain == index), 2)]
    if min(map(len, halves), default=0) < _FEWEST:
        return []
    shares = {
        name: 1 - sum(len(half) * values[half].var() for half in halves) / (len(values) * values.var())
        for name, values in cvs.items()
        if np.isfinite(values).all() and np.ptp(values)
    }
    if not (slow := sorted((name for name in shares if shares[name] > _UNMIXED), key=lambda name: -shares[name])):
        return []
    listed = ", ".join(slow[:3]) + (f" and {len(slow) - 3} more" if len(slow) > 3 else "")
    return [
        f"The chains have not mixed in {listed}. If that matters to the transition, the results depend on the start: "
        "take more shots, raise `separation`, or give starts from several slow first paths."
    ]
