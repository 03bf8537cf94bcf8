"""Committor histograms."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from openmm_kb.core.errors import InputError
from openmm_kb.core.figures import finish, literal, new_figure
from openmm_kb.core.text import FilePath
from openmm_kb.nucleation.shooting.histogram_test import Committors, HistogramTest

_MOST_BINS = 25


def plot_committors(
    tests: HistogramTest | Committors | Mapping[str, HistogramTest | Committors], file: FilePath | None = None
) -> Figure:
    """A committor histogram, or one beside another for a mapping from title to test.

    The curve is the beta distribution with the intrinsic mean and width. The dots are what a perfect coordinate would
    give with as many shots: binomial noise about one half.

    Args:
        tests: The result of `shoot_committors` or `histogram_test`, or a mapping from title to such a result.
        file: Where to save the plot. Default: nowhere.

    Returns:
        The matplotlib Figure.

    Raises:
        InputError: If `tests` is anything else.

    Example:
        >>> counts = np.random.default_rng(0).binomial(20, 0.5, size=200)
        >>> figure = kb.plot_committors({"size": kb.histogram_test(counts, 20)})
    """
    named = tests if isinstance(tests, Mapping) else {"": tests}
    if not named or not all(isinstance(test, HistogramTest | Committors) for test in named.values()):
        raise InputError("plot_committors takes the result of shoot_committors or histogram_test, or a mapping of them")
    figure, axes = new_figure(1, len(named), squeeze=False, sharey=True)
    for axis, (title, given) in zip(axes[0], named.items(), strict=True):
        test = given.histogram_test() if isinstance(given, Committors) else given
        shots = int(test.shots.max())
        possible = np.arange(shots + 1)
        # Every bin is a run of whole counts, or the histogram would be ragged.
        cuts = np.array([part[0] for part in np.array_split(possible, min(shots + 1, _MOST_BINS))] + [shots + 1])
        edges = (cuts - 0.5) / shots
        heights, *_ = axis.hist(test.values, edges, density=True, alpha=0.6, label="measured")
        perfect = np.diff(stats.binom.cdf(cuts - 1, shots, 0.5)) / np.diff(edges)
        axis.plot((edges[1:] + edges[:-1]) / 2, perfect, "k.", label="perfect coordinate")
        mean, variance = test.mean.value, test.width.value**2
        if 0 < variance < mean * (1 - mean):
            grid, size = np.linspace(0.005, 0.995, 199), mean * (1 - mean) / variance - 1
            axis.plot(grid, stats.beta.pdf(grid, mean * size, (1 - mean) * size), label="intrinsic")
        heading = f"{literal(title)}\nmean {test.mean}, width {test.width}".strip()
        top = max(1.4 * max(heights.max(), perfect.max()), axes[0, 0].get_ylim()[1] if axis is not axes[0, 0] else 0)
        axis.set(xlabel="committor $p_B$", ylim=(0, top))
        axis.set_title(heading, fontsize="medium")
    axes[0, 0].set_ylabel("probability density")
    axes[0, 0].legend(frameon=False, fontsize="small")
    return finish(figure, file)
