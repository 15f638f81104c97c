"""Conformance of a `Family`."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from nsgp.common.arguments import Array
from nsgp.common.component import defined_together
from nsgp.families.base import RESPONSE, Family, offers
from nsgp.families.quadrature import take_rows
from nsgp.families.simulated import Simulated
from nsgp.laws.base import Latent, just_below
from nsgp.posterior.layout import Layout
from nsgp.processes.base import Parameter, Values
from nsgp.registry import resolve
from nsgp.testing.common import copies, require, require_close
from nsgp.testing.measure import Measure, measure

_LATENT = (-1.5, 0.3, 1.8, -0.4, 0.9)
_AMOUNTS = (3.0, 1.0, 12.0, 40.0, 2.0)  # whole and positive, to suit trials and exposures alike
_NUGGET = 0.7
_DRAWS = 40_000
_KOLMOGOROV = 2.7 / math.sqrt(_DRAWS)  # a correct class fails one comparison in about a million
_ACCURACY = 3e-3  # of the quadratures here, at a pole or a step
_CAVITY_VARIANCES = (0.1, 2.0)
_AUTO_OPTIONS = {"mean", "sd", "nugget", "anisotropy", "smoothness", "likelihood"}
_LEVELS, _LAW_POINTS, _LAW_ACCURACY = (0.1, 0.5, 0.9), 1024, 0.05  # the last is in the law's SDs
_GRID, _REACH, _NEGLIGIBLE = 8001, 40.0, 30.0  # points; SDs either way; a fall in log density


def check_family(
    family: Family | str,
    columns: Mapping[str, ArrayLike] | None = None,
    *,
    latent: ArrayLike = _LATENT,
) -> None:
    """Check broadcasting, normalisation, draws, the optional methods and serialisation.

    The parameters are tried at their starting values and at others nearby. The density must be
    normalised, and agree with `sample`, only where the family's flags are false.

    Args:
        family: The family, or its registered name.
        columns: A few values for any of its columns, by their keys in `values`. By default a flag
            is true in one row, and any other column has whole numbers from 1 to 40.
        latent: A few values of z; by default five, from -1.5 to 1.8. These and the columns are
            repeated to the longest's length.
    """
    family, rng = resolve(Family, family, "family"), np.random.default_rng(0)
    z, table = _rows(family, columns or {}, latent)
    declared = dict(family.parameters())
    for key, parameter in declared.items():
        scalar = isinstance(parameter, Parameter) and parameter.shape == ()
        require(scalar, f"{family!r} must declare {key!r} as an nsgp.Parameter of shape ()")
    require(not {RESPONSE, *declared} & {*table}, f"a column of {family!r} has a key that is taken")
    layout = Layout(declared)
    with np.errstate(all="ignore"):
        for step in (0.0, 0.5) if declared else (0.0,):
            values = layout.constrain(layout.initial() + step * layout.scales()) | table
            y = _check_sample(family, z, values)
            _check_faults(family, y, values)
            _check_broadcasting(family, y, z, values)
            unflagged = values | {key: 0 * z for key in table if key in family.flags}
            for row in range(len(z)):
                _check_distribution(family, z[row], take_rows(unflagged, np.array(row)), rng)
            centre, spread = _call(family, "scale", y, values)
            sound = math.isfinite(centre) and 0 < spread < math.inf
            require(
                sound, f"scale must give a finite centre and a positive SD, not {centre, spread}"
            )
            for variance in _CAVITY_VARIANCES if offers(family, "tilted") else ():
                _check_tilted(family, y, z + 0.2, np.full(len(z), variance), values)
            _check_hooks(family, y, z, values)
        for other in copies(family):
            message = f"{family!r} changes when rebuilt from its arguments"
            same = other.columns() == family.columns() and {*other.parameters()} == {*declared}
            require(same, message)
            found, expected = (_call(f, "log_density", y, z, values) for f in (other, family))
            require_close(found, expected, message)


def _rows(
    family: Family, given: Mapping[str, ArrayLike], latent: ArrayLike
) -> tuple[Array, dict[str, Array]]:
    keys, count = list(family.columns()), max(map(np.size, [latent, *given.values()]))
    if unknown := [key for key in given if key not in keys]:
        raise ValueError(f"columns has {unknown}, but the keys of {family!r} are {keys}")
    table: dict[str, Any] = {"nugget": _NUGGET} if offers(family, "error_df") else {}
    for i, key in enumerate(keys):
        table[key] = np.arange(count) == i + 1 if key in family.flags else np.roll(_AMOUNTS, i)
    table = {key: np.resize(np.asarray(x, float), count) for key, x in {**table, **given}.items()}
    return np.resize(np.asarray(latent, float), count), table


def _call(family: Family, method: str, *arguments: Any) -> Any:
    """A method's result, given copies of the arrays, which it must leave as they were."""
    lent = [x if isinstance(x, np.random.Generator) else copy.deepcopy(x) for x in arguments]
    try:
        found = getattr(family, method)(*lent)
        found = list(found) if method == "faults" else np.asarray(found, float)
    except Exception as error:
        shapes = [x.shape for x in arguments if isinstance(x, np.ndarray)]
        raise AssertionError(
            f"{method} of {family!r} fails on arrays of shapes {shapes}: {error!r}"
        ) from error
    for before, after in zip(arguments, lent, strict=True):
        try:
            np.testing.assert_equal(after, before)
        except AssertionError:
            raise AssertionError(
                f"{method} of {family!r} changes its inputs; work on copies"
            ) from None
    return found


def _check_sample(family: Family, z: Array, values: Values) -> Array:
    """Return a draw for each row."""
    many = np.tile(z, (200, 1))
    first, again, other = (
        _call(family, "sample", many, values, np.random.default_rng(seed)) for seed in (1, 1, 2)
    )
    require(
        first.shape == many.shape, f"sample gives the shape {first.shape} for z of {many.shape}"
    )
    require(np.isfinite(first).all(), "sample gives values that are not finite")
    random = np.ptp(first, axis=0).any()
    seeded = np.array_equal(first, again) and not (random and np.array_equal(first, other))
    require(seeded, "sample must take all of its randomness from rng")
    counts = np.all((first >= 0) & (first % 1 == 0))
    require(counts or not family.discrete, "it is discrete, but sample gives more than counts")
    require(family.discrete or not counts or not random, "sample gives counts; set discrete = True")
    return first[0]


def _faulty(family: Family, y: Array, values: Values) -> Array:
    """A mask of the responses that a table may not hold."""
    bad = (y != 0) & (y != 1) & (RESPONSE in family.flags)
    columns = {key: np.broadcast_to(values[key], y.shape) for key in family.columns()}
    for _, mask, _ in _call(family, "faults", y, {**values, **columns}):
        bad |= mask
    return bad


def _check_faults(family: Family, y: Array, values: Values) -> None:
    for rows, what in ((y, "its own draws"), (np.full(len(y), np.nan), "a table to predict")):
        for key, mask, text in _call(family, "faults", rows, values):
            require(key in {RESPONSE, *family.columns()}, f"faults names {key!r}, which it lacks")
            fits = np.shape(mask) == y.shape and np.asarray(mask).dtype == bool
            require(fits, "faults must yield masks of booleans, (n,)")
            advice = ". Give values that suit it with columns=" * (key != RESPONSE)
            require(not np.any(mask), f"faults refuses {what}: {key!r} {text}{advice}")


def _check_broadcasting(family: Family, y: Array, z: Array, values: Values) -> None:
    """Quadrature passes z as (node, row), and predictions a parameter as (draw, 1) too."""
    finite = np.isfinite(_call(family, "log_density", y, z, values)).all()
    require(finite, "log_density is not finite at a draw from sample")
    grid = z + np.array([[0.0], [0.1], [-0.2]])
    stacked = {key: x if np.ndim(x) else np.full((len(grid), 1), x) for key, x in values.items()}
    shape = _call(family, "sample", grid, stacked, np.random.default_rng(0)).shape
    require(shape == grid.shape, f"sample gives the shape {shape} for z of {grid.shape}")
    for method in ("log_density", "cdf", "mean", "variance"):
        if method != "log_density" and not offers(family, method):
            continue
        first = [y] * (method in ("log_density", "cdf"))
        expected = np.empty(grid.shape)
        for node, row in np.ndindex(grid.shape):
            one = slice(row, row + 1)
            arrays = [*(x[one] for x in first), grid[node, one]]
            found = _call(family, method, *arrays, take_rows(values, one))
            require(found.shape == (1,), f"{method} gives the shape {found.shape} for one row")
            expected[node, row] = found[0]
        for given in (values, stacked):
            found = _call(family, method, *first, grid, given)
            same = found.shape == grid.shape and np.allclose(found, expected, equal_nan=True)
            require(
                same, f"{method} is not elementwise: a row's value depends on the arrays' shape"
            )


def _check_distribution(family: Family, z: float, values: Values, rng: np.random.Generator) -> None:
    def density(y: Array) -> Array:
        logs = _call(family, "log_density", y, np.full(len(y), z), values)
        return np.where(np.isnan(logs) | _faulty(family, y, values), 0.0, np.exp(logs))

    where = "at " + ", ".join(f"{key} = {x:.4g}" for key, x in {"z": z, **values}.items())
    draws = np.sort(_call(family, "sample", np.full(_DRAWS, z), values, rng))
    found = measure(density, draws, family.discrete)
    require(
        abs((total := found.masses.sum()) - 1) < _ACCURACY,
        f"the density is not normalised: its total is {total:.4g} {where}. It needs all its "
        "constants, and an impossible y needs -inf or an entry in faults",
    )
    expected = found.cdf(found.cuts)
    gap = np.abs(np.searchsorted(draws, found.cuts, "right") / _DRAWS - expected).max()
    message = f"sample disagrees with log_density {where}: their CDFs differ by {gap:.3g}"
    require(gap < _KOLMOGOROV + _ACCURACY, message)
    if offers(family, "cdf"):
        claimed = _call(family, "cdf", found.cuts, np.full(len(found.cuts), z), values)
        require_close(claimed, expected, f"cdf disagrees with log_density {where}", _ACCURACY / 2)
    _check_moments(family, z, values, found, where)
    low, high = family.response_range(values)
    require(low <= draws[0] and draws[-1] <= high, f"sample leaves response_range {where}")
    distinct, repeats = np.unique(draws, return_counts=True)
    for point in distinct[repeats > 2] if family.point_masses else ():
        message = f"sample often gives exactly {point:g} {where}; add it to point_masses"
        require(point in family.point_masses, message)
    for point in family.point_masses:
        chance, share = density(np.array([float(point)]))[0], np.mean(draws == point)
        message = f"{point:g} is in point_masses, but has {share:.3g} of the draws {where}"
        require(abs(chance - share) < _KOLMOGOROV, f"{message}, and not {chance:.3g}")


def _check_moments(family: Family, z: float, values: Values, found: Measure, where: str) -> None:
    points, masses = found.points, found.masses / found.masses.sum()
    for method, terms in (("mean", points), ("variance", (points - masses @ points) ** 2)):
        sizes = masses * np.abs(terms)
        if offers(family, method) and sizes[found.far].sum() <= _ACCURACY**2 * sizes.sum():
            claimed, expected = _call(family, method, np.array([z]), values)[0], masses @ terms
            require(
                abs(claimed - expected) <= _ACCURACY * sizes.sum(),
                f"{method} disagrees with log_density {where}: {claimed:.5g}, not {expected:.5g}",
            )


def _check_hooks(family: Family, y: Array, z: Array, values: Values) -> None:
    """The optional methods that say how the family is to be fitted and predicted."""
    unknown = sorted(family.auto_options(y, values).keys() - _AUTO_OPTIONS)
    require(not unknown, f"auto_options may give only {sorted(_AUTO_OPTIONS)}, not {unknown}")
    require(offers(family, "cdf") or not family.exact_quantiles, "exact_quantiles needs a cdf")
    claimed = defined_together(family, "log_density", "size_key")  # not merely inherited
    if (key := family.size_key) and key in values and claimed and offers(family, "mean"):
        once, twice = (_call(family, "mean", z, {**values, key: k * values[key]}) for k in (1, 2))
        require_close(twice, 2 * once, f"the mean is not proportional to the size_key, {key!r}")
    if offers(family, "error_df"):
        df, scale = _call(family, "error_df", values), values["nugget"]
        expected = -(df + 1) / 2 * np.log1p(((y - z) / scale) ** 2 / df)
        expected -= special.betaln(df / 2, 0.5) + np.log(np.sqrt(df) * scale)
        message = "log_density is not that of z plus the nugget times a t with error_df"
        require_close(_call(family, "log_density", y, z, values), expected, message)
    if offers(family, "censored_sides"):
        sides = _call(family, "censored_sides", values)
        for side in (-1, 1):
            allowed = _call(family, "log_density", y, y + side, values) == 0
            require(np.all(allowed == (sides == side)), "censored_sides disagrees with log_density")
    for target in ("response", "mean") if offers(family, "predictive_law") else ():
        _check_law(family, z, values, target)


def _check_law(family: Family, z: Array, values: Values, target: str) -> None:
    """Against the law that is simulated from the family's other methods, for two draws."""
    mean, apart = z[:, None] + [-0.2, 0.3], target == "mean"
    given = {key: np.broadcast_to(np.reshape(x, (-1, 1)), mean.shape) for key, x in values.items()}
    if apart and family.mean_is_probability and family.size_key in given:
        given[family.size_key] = np.ones(mean.shape)
    latent = Latent(mean, np.full(mean.shape, 0.2), np.full(mean.shape, 0.3 * apart), given)
    if (law := family.predictive_law(latent, target)) is None:
        return
    simulated = Simulated(family, latent, target, _LAW_POINTS if apart else _DRAWS)
    what, (centre, variance) = f"predictive_law of the {target}", simulated.moments()
    gaps = (law.moments()[0] - centre, np.sqrt(law.moments()[1]) - np.sqrt(variance))
    require(np.all(np.abs(gaps) < _LAW_ACCURACY * np.sqrt(variance)), f"{what} has wrong moments")
    for level, y in zip(_LEVELS, law.quantile(np.array(_LEVELS)), strict=True):
        below, short = law.cdf(y), law.cdf(just_below(y))
        require(np.all(np.abs(below - simulated.cdf(y)) < _KOLMOGOROV), f"{what} has a wrong cdf")
        within = (short - _ACCURACY <= level) & (level <= below + _ACCURACY)
        require(within.all(), f"{what} has quantiles that disagree with its cdf")
        gap = np.abs(law.crps(y) - simulated.crps(y))
        require(np.all(gap < _LAW_ACCURACY * np.sqrt(variance)), f"{what} has a wrong CRPS")
        gap = np.abs(law.log_density(y) - simulated.log_density(y))
        require(apart or np.all(gap < _ACCURACY), f"{what} has a wrong log density")


def _tilted_row(family: Family, y: Array, mean: float, variance: float, values: Values) -> Array:
    """What `tilted` should give for one row, from a grid that is narrowed to hold the mass."""
    constant = -math.log(2 * math.pi * variance) / 2
    if offers(family, "censored_sides") and not family.censored_sides(values):
        return np.array([constant - (y - mean) ** 2 / (2 * variance), y, 0.0])
    low, high = mean + _REACH * math.sqrt(variance) * np.array([-1, 1])
    for _ in range(3):
        z, step = np.linspace(low, high, _GRID, retstep=True)
        logs = _call(family, "log_density", np.full(_GRID, y), z, values)
        logs = np.where(np.isnan(logs), -np.inf, logs) - (z - mean) ** 2 / (2 * variance)
        low, high = z[logs >= logs.max() - _NEGLIGIBLE][[0, -1]] + [-step, step]
    weights = special.softmax(logs)
    total = special.logsumexp(logs) + math.log(step) + constant
    return np.array([total, weights @ z, weights @ (z - weights @ z) ** 2])


def _check_tilted(family: Family, y: Array, mean: Array, variance: Array, values: Values) -> None:
    found = _call(family, "tilted", y, mean, variance, values)
    require(found.shape == (3, len(y)), f"tilted must have the shape (3, n), not {found.shape}")
    for row in range(len(y)):
        own = take_rows(values, np.array(row))
        expected = _tilted_row(family, y[row], mean[row], variance[row], own)
        units = 1, math.sqrt(expected[2]), expected[2]
        names = "log integral", "mean", "variance"
        for name, claimed, wanted, unit in zip(names, found[:, row], expected, units, strict=True):
            require(
                abs(claimed - wanted) <= _ACCURACY * unit + 1e-12,
                f"tilted disagrees with log_density at y = {y[row]:.4g}: its {name} is "
                f"{claimed:.5g}, not {wanted:.5g}",
            )
