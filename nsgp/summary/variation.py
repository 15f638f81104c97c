"""Which differences in a quantity's draws are clear: between places, and along a covariate."""

import itertools

import numpy as np

from nsgp.common.arguments import Array
from nsgp.predictive.altered_rows import TAIL

# A difference is clear if it is so many posterior SDs, and so large in logs. Ends are chosen after
# seeing the fields, so two SDs would often come by chance.
_CLEAR, NOTICEABLE = 2.5, 0.1
_FLAT = 1e-9  # of a profile's range: a smaller step is rounding, and has no direction


def is_clear(change: Array, unit: float = 1.0) -> bool:
    """Whether a difference, (draw, entry), is beyond doubt and large enough to matter."""
    size = np.linalg.norm(mean := change.mean(axis=0))
    return bool(size > NOTICEABLE * unit and size > _CLEAR * (change @ mean / size).std())


def extreme_places(draws: Array, unit: float) -> list[int]:
    """The lowest and the highest place of (draw, place, entry), or none if no gap is clear."""
    centred = draws.mean(axis=0) - draws.mean(axis=(0, 1))
    axis = np.linalg.svd(centred, full_matrices=False)[2][0]
    order = np.argsort(centred @ axis * np.sign(axis[np.abs(axis).argmax()]), kind="stable")
    count = max(1, round(2 * TAIL * len(order)))
    change = draws[:, order[-count:]].mean(axis=1) - draws[:, order[:count]].mean(axis=1)
    return [order[0], order[-1]] if is_clear(change, unit) else []


def extreme_levels(profile: Array, unit: float) -> list[int]:
    """The two levels of (draw, level, entry) that differ most, or none if that is not clear."""
    means = profile.mean(axis=0)
    gaps = np.triu(np.linalg.norm(means[:, None] - means, axis=-1))
    first, last = divmod(int(gaps.argmax()), len(gaps))
    return [first, last] if is_clear(profile[:, last] - profile[:, first], unit) else []


def course(profile: Array, unit: float) -> list[int]:
    """The levels of (draw, level, 1) between which it clearly rises and falls by turns.

    Of all such paths between its peaks, troughs and ends, this one moves furthest. It is empty if
    no change is clear.
    """
    means = profile.mean(axis=0)[:, 0]
    steps = np.diff(means)
    moving = np.flatnonzero(np.abs(steps) > _FLAT * np.ptp(means))
    turns = moving[1:][np.diff(np.sign(steps[moving])) != 0]
    # The best path so far, with its length, by where it ends and whether it ends with a rise.
    best: dict[tuple[int, bool], tuple[float, list[int]]] = {}
    for first, last in itertools.combinations([0, *turns.tolist(), len(means) - 1], 2):
        if is_clear(profile[:, last] - profile[:, first], unit):
            rises = bool(means[last] > means[first])
            length, path = best.get((first, not rises), (0.0, [first]))
            longer = length + abs(means[last] - means[first]), [*path, last]
            best[last, rises] = max(longer, best.get((last, rises), longer))
    return max(best.values(), default=(0.0, []))[1]
