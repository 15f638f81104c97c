"""Correcting the information towards the observed curvature, by a few differences of gradients.

The two differ where the model does not fit, where data are few, and under SGV with a large nugget,
mostly in a few directions. Lanczos's iteration finds those first.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from nsgp.common.arguments import Array
from nsgp.laplace.curvature import precision_factor

_STEP = 1e-3  # in posterior SDs
# It ends after two steps in a row that leave less than this share of the curvature unexplained.
_NEGLIGIBLE = 0.08
_MOST_STEPS = 30  # each costs a gradient


def corrected(
    information: Array, inner: Array, rest: Array, product: Callable[[Array], Array]
) -> Array:
    """Mend the marginal precision of `rest`, the last of the `inner` entries.

    `product` is the curvature times a small step.
    """
    if not (size := len(rest)):
        return information
    upper = precision_factor(information[np.ix_(inner, inner)])
    # Each column is one marginal SD long, with the weights following their regression.
    steps = np.zeros((len(information), size))
    steps[inner] = linalg.solve_triangular(upper, np.eye(len(upper))[:, -size:])
    rng, quiet = np.random.default_rng(0), 0
    basis, errors, vector = np.empty((0, size)), np.empty((0, size)), np.zeros(size)
    while len(basis) < min(size, _MOST_STEPS) and quiet < 2:
        # The noise starts the iteration, and restarts it where the errors have run out.
        vector = vector + _NEGLIGIBLE / size * rng.standard_normal(size)
        vector -= basis @ vector @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        step = steps @ basis[-1]
        errors = np.vstack([errors, (product(_STEP * step) / _STEP - information @ step) @ steps])
        vector = errors[-1] - basis @ errors[-1] @ basis
        quiet = quiet + 1 if np.linalg.norm(vector) < _NEGLIGIBLE else 0
    half = basis.T @ (errors - errors @ basis.T @ basis / 2)
    result, marginal = information.copy(), upper[-size:, -size:]
    result[np.ix_(rest, rest)] += marginal.T @ (half + half.T) @ marginal
    return result
