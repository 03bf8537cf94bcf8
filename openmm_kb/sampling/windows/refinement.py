"""Spending samples and adding windows where they lower the error most."""

import math

import numpy as np

from openmm_kb.core.units import Floats
from openmm_kb.sampling.windows.samples import Needs, WindowSamples
from openmm_kb.sampling.windows.settings import Budget

_HALVINGS = 4  # of an interval of the first schedule
_MOST_WINDOWS = 4  # times the first schedule's
_GROWTH = 3  # in one round, since the variances that guide it are themselves rough
_MARGIN = 0.9


def place(
    samples: WindowSamples, needs: Needs, plan: dict[float, int], schedule: Floats, budget: Budget
) -> dict[float, int]:
    """Blocks for the schedule's windows that bring their mean up to the budget's, each where it gains most.

    A window's variance is judged together with its neighbours'. By itself, a skewed series that happened to start low
    would also seem quiet, and so get no samples to correct it.
    """
    even = dict.fromkeys(schedule.tolist(), budget.blocks)
    if needs.even or not needs.variances.any():
        return even
    blocks = np.array([plan[value] for value in samples.values.tolist()])
    spread = np.sqrt(needs.variances * blocks)
    spread = np.convolve(np.pad(spread, 1, "edge"), np.ones(3) / 3, "valid")
    scheduled = np.isin(samples.values, schedule)
    values, blocks, spread = samples.values[scheduled], blocks[scheduled], spread[scheduled]
    for _ in range(budget.blocks * len(blocks) - blocks.sum()):
        gains = np.where(blocks < budget.longest, spread**2 / (blocks * (blocks + 1.0)), -1)
        blocks[np.argmax(gains)] += 1
    return even | dict(zip(values.tolist(), blocks.tolist(), strict=True))


def refine(
    samples: WindowSamples, needs: Needs, plan: dict[float, int], schedule: Floats, budget: Budget
) -> dict[float, int]:
    """The windows to add or to lengthen, with their blocks; none once the target is met or out of reach."""
    if budget.target_error is None:
        return {}
    values, target = samples.values.tolist(), budget.target_error
    blocks = np.array([plan[value] for value in values])
    squared_bias = float((needs.bias**2).sum())

    intervals = list(needs.gaps)
    if needs.error > target and squared_bias > target**2 / 4:
        intervals += [int(i) for i in np.argsort(-needs.bias) if needs.bias[i] > needs.bias.max() / 3]
    added: dict[float, int] = {}
    for index in intervals:
        low, high = values[index : index + 2]
        middle = float(f"{(low + high) / 2:.12g}")
        first = np.diff(schedule)[np.searchsorted(schedule, middle) - 1]
        room = len(plan) + len(added) < _MOST_WINDOWS * len(schedule)
        if room and high - low > 1.5 * first / 2**_HALVINGS and not any(low < value < high for value in plan):
            added[middle] = budget.blocks
    if added:
        return added
    if needs.error <= target:  # a target is not met by an error that cannot be trusted
        short = (index for index in needs.short if blocks[index] < budget.max_blocks)
        return {values[index]: min(2 * int(blocks[index]), budget.max_blocks) for index in short}

    # The total work is least when each window's samples go as the root of its variance per sample.
    allowed = (_MARGIN * target) ** 2 - min(squared_bias, target**2 / 2)
    spread = np.sqrt(needs.variances * blocks)
    full = blocks >= budget.max_blocks
    allowed -= needs.variances[full].sum()
    if allowed <= 0 or not spread[~full].any():
        return {}
    wanted = np.minimum(spread * spread[~full].sum() / allowed, np.minimum(_GROWTH * blocks, budget.max_blocks))
    return {value: math.ceil(new) for value, new, old in zip(values, wanted, blocks, strict=True) if new > old}
