"""The Paciorek-Schervish covariance as a dense matrix."""

import numpy as np
from numpy.typing import ArrayLike

from nsgp._ext import core
from nsgp.common.arguments import Array, coordinate_array, require_memory
from nsgp.fields import BEYOND_PRECISION_MESSAGE, Fields, check_values, conform, same_isotropy
from nsgp.spatial.dense import mirror
from nsgp.spatial.matern import check_smoothness, matern


def covariance(
    coords: ArrayLike,
    fields: Fields,
    smoothness: float = 0.5,
    *,
    other_coords: ArrayLike | None = None,
    other_fields: Fields | None = None,
) -> Array:
    """Return the process's covariance between sites, without the nugget.

    With S the anisotropy, `A = (S_i + S_j) / 2` and `h = s_i - s_j`,

        C_ij = sd_i sd_j |S_i|^(1/4) |S_j|^(1/4) |A|^(-1/2) M(sqrt(h' A^-1 h))
        M(r) = r^nu K_nu(r) / (2^(nu - 1) Gamma(nu))

    where K_nu is the modified Bessel function of the second kind. The eigenvalues of S are squared
    ranges, and M has no factor `sqrt(2 nu)`. So `S = range^2 I` gives `sd^2 exp(-|h| / range)` at
    nu = 0.5, and scikit-learn's `length_scale` is `range * sqrt(2 nu)`.

    Args:
        coords: Shape (n, d), or (n,) on a line. Distance is Euclidean.
        fields: The fields at those sites, with S in squared units of `coords`. Only the SD and the
            anisotropy enter C. A `SumFields` gives the covariance of the whole sum, from its
            processes' own coordinates and smoothness.
        smoothness: nu, in (0, 500]; `inf` means `M(r) = exp(-r^2)`.
        other_coords: A second set of sites, shape (m, d), for a cross-covariance. By default, the
            first set again.
        other_fields: The fields at the second set, which must be given with it.

    Returns:
        Shape (n, n), or (n, m), in squared units of the SD.
    """
    if (other_coords is None) != (other_fields is None):
        raise ValueError("other_coords and other_fields must be given together")
    table = matern(check_smoothness(smoothness))
    rows = coordinate_array(coords)
    columns = rows if other_coords is None else coordinate_array(other_coords, "other_coords")
    (n, d), m = rows.shape, len(columns)
    if columns.shape[1] != d:
        raise ValueError(
            f"coords has {d} columns but other_coords has {columns.shape[1]}; give both the same "
            "axes"
        )
    require_memory(
        2 * n * m, f"A {n:,} x {m:,} covariance matrix", "Use NNGP or SGV, or fewer sites."
    )
    first = conform(fields, n, d)
    second = first if other_fields is None else conform(other_fields, m, d)
    first, second = same_isotropy(first, second)
    try:
        matrix = core.covariance(rows, first, columns, second, table, other_fields is None)
    except core.InvalidFields:
        check_values(first)
        check_values(second)
        raise ValueError(BEYOND_PRECISION_MESSAGE) from None
    if other_fields is None:
        mirror(matrix)
    return np.ascontiguousarray(matrix[:n, :m])
