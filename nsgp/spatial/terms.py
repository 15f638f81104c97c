"""A weighted sample of a Vecchia approximation's terms."""

import numpy as np

from nsgp.common.arguments import Array


def by_octave(ranks: Array) -> list[Array]:
    """Split the places of a plan, in order, by their term's rank: 0, 1, 2 to 3, 4 to 7, ..."""
    octave = np.frexp(ranks)[1].astype(np.uint8)
    places = np.argsort(octave, kind="stable").astype(np.intc)
    return np.split(places, np.bincount(octave).cumsum()[:-1])


def sample_terms(octaves: list[Array], budget: int) -> tuple[Array, Array]:
    """Return about `budget` places, in order, and how many terms each one stands for.

    Early terms carry the long-range information, so the octaves that fit in half of the budget
    are kept whole. After them the chance of inclusion falls as the square root of the rank. Each
    octave is cut into runs of nearby terms, and one is taken from every run.
    """
    rng = np.random.default_rng(0)
    shares = np.array([len(octave) / 2 ** (j / 2) for j, octave in enumerate(octaves)])
    places, weights, left = [], [], budget
    for j, octave in enumerate(octaves):
        count = size = len(octave)
        if 2**j > budget / 2:
            count = min(size, max(1, round(left * shares[j] / shares[j:].sum())))
        edges = np.arange(count + 1, dtype=np.int64) * size // count
        places.append(octave[rng.integers(edges[:-1], edges[1:])])
        weights.append(np.diff(edges))
        left -= count
    chosen = np.concatenate(places).astype(np.int64)
    order = np.argsort(chosen)
    return chosen[order], np.concatenate(weights)[order]
