"""Correcting the information towards the observed curvature, by a few differences of gradients.

The two differ where the model does not fit, where data are few, and under SGV with a large nugget,
mostly in a few directions. Lanczos's iteration finds those first.
"""

from collections.abc import Callable

import numpy as np

from nsgp.common.arguments import Array

# It ends after two steps in a row that leave less than this share of the curvature unexplained.
_NEGLIGIBLE = 0.08
_MOST_STEPS = 30  # each costs a gradient


def low_rank_estimate(product: Callable[[Array], Array], size: int) -> Array:
    """A symmetric matrix, (size, size), from its `product` with a few unit vectors.

    Eigenvalues that are well below 1 may be left out.
    """
    rng, quiet = np.random.default_rng(0), 0
    basis, images, vector = np.empty((0, size)), np.empty((0, size)), np.zeros(size)
    while len(basis) < min(size, _MOST_STEPS) and quiet < 2:
        # The noise starts the iteration, and restarts it where the images have run out.
        vector = vector + _NEGLIGIBLE / size * rng.standard_normal(size)
        vector -= basis @ vector @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        images = np.vstack([images, product(basis[-1])])
        vector = images[-1] - basis @ images[-1] @ basis
        quiet = quiet + 1 if np.linalg.norm(vector) < _NEGLIGIBLE else 0
    half = basis.T @ (images - images @ basis.T @ basis / 2)
    return half + half.T
