"""Vecchia likelihoods that pool the rows of each site."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import nsgp
from nsgp.fields import SLOTS
from nsgp.likelihoods.pooled import repeats_crowd_neighbors
from nsgp.testing import check_likelihood
from nsgp.testing.common import random_sites, slope

COUNTS = [1, 7, 2, 1, 3, 12, 1, 5]
NU = 1.5
both = pytest.mark.parametrize("kind", [nsgp.NNGP, nsgp.SGV])


def villages(counts=COUNTS):
    """Shuffled rows that differ in all but their site's anisotropy, and each row's site."""
    rng = np.random.default_rng(0)
    site = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    coords, fields = random_sites(len(site), 2, rng)
    fields = replace(fields, anisotropy=fields.anisotropy[site])
    return coords[site], fields.mean + rng.normal(size=len(site)), fields, site


def pooled(coords, neighbors=15, kind=nsgp.NNGP):
    return kind(neighbors, pool_repeats=True).bind(coords, NU)


def direction(fields, site, slot):
    change = 0.1 * np.random.default_rng(1).normal(size=getattr(fields, slot).shape)
    return (change + change.swapaxes(1, 2))[site] if slot == "anisotropy" else change


def moved(fields, slot, change):
    return replace(fields, **{slot: getattr(fields, slot) + change})


def dense(coords, fields):
    return nsgp.covariance(coords, fields, smoothness=NU) + np.diag(fields.nugget**2)


def squares(blocks, changes):
    """The information along the changes of several fields at once."""
    total = 0.0
    for block in blocks:
        parts = (getattr(block.fields, s) * change[block.rows] for s, change in changes.items())
        total += np.sum(sum(x.reshape(len(x), -1).sum(axis=1) for x in parts) ** 2)
    return total


@both
@pytest.mark.parametrize("nugget", [0.4, 0.0, 1e-9, 1e-5, 1e3])
def test_it_is_exact_with_every_site_as_a_neighbor(kind, nugget):
    coords, z, fields, site = villages()
    fields.nugget[np.unique(site, return_index=True)[1][:4]] = nugget
    bound, exact = pooled(coords, len(COUNTS) - 1, kind), nsgp.Exact().bind(coords, NU)
    (value, found), (truth, expected) = (x.value_and_grad(z, fields) for x in (bound, exact))
    np.testing.assert_allclose([value, bound.log_density(z, fields)], truth, rtol=1e-10)
    for slot in SLOTS:
        sums = [getattr(x, slot) for x in (found, expected)]
        if slot == "anisotropy":
            sums = [[x[site == s].sum(axis=0) for s in site] for x in sums]
        np.testing.assert_allclose(*sums, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(bound.precision(z, fields), exact.precision(z, fields), rtol=1e-7)


@both
@pytest.mark.parametrize("slot", SLOTS)
def test_the_gradient_of_several_columns_matches_differences(kind, slot):
    coords, _, fields, site = villages()
    rng, bound = np.random.default_rng(2), pooled(coords, 2, kind)
    columns, transform = rng.normal(size=(len(site), 3)), np.triu(rng.normal(size=(3, 3)))
    change = direction(fields, site, slot)

    def value(step):
        shifted = columns @ transform
        shifted[:, 0] -= step * change if slot == "mean" else 0
        factor = bound.factorize(shifted, moved(fields, slot, step * change))
        return -(factor.log_det + np.trace(factor.gram)) / 2

    gradient = bound.factorize(columns, fields).gradient(transform)
    assert np.vdot(getattr(gradient, slot), change) == pytest.approx(slope(value), rel=1e-6)


@pytest.mark.parametrize("ordering", ["maxmin", "given"])
def test_rows_say_what_their_averages_say(ordering):
    _, _, fields, site = villages([20] * 40)
    rng = np.random.default_rng(3)
    places, z, ones = rng.random((40, 2)), rng.normal(size=800), np.ones(800)
    site = pd.factorize(site)[0]
    matrices = np.tile(0.1 * np.eye(2), (800, 1, 1))
    fields = nsgp.Fields(0 * ones, ones, 2 * ones, matrices)
    rows = nsgp.NNGP(5, ordering, pool_repeats=True).bind(places[site])
    averaged = replace(fields.take(slice(40)), nugget=np.full(40, 2 / np.sqrt(20)))
    expected = nsgp.NNGP(5, ordering).bind(places).precision(np.bincount(site, z) / 20, averaged)
    np.testing.assert_allclose(np.bincount(site, rows.precision(z, fields)[0]), expected[0])


@pytest.mark.parametrize("slots", [*[[slot] for slot in SLOTS], SLOTS])
def test_the_information_averages_to_fishers(slots):
    coords, _, fields, site = villages()
    changes = {slot: direction(fields, site, slot) for slot in slots}

    def covariance(step):
        shifted = (getattr(fields, s) + step * changes.get(s, 0) for s in SLOTS)
        return dense(coords, nsgp.Fields(*shifted))

    ratio = np.linalg.solve(covariance(0), slope(covariance))
    shift = changes.get("mean", np.zeros(len(site)))
    expected = np.trace(ratio @ ratio) / 2 + shift @ np.linalg.solve(covariance(0), shift)
    # The information is quadratic in z, so these 2 n points give its mean exactly.
    spokes = np.sqrt(len(site)) * np.linalg.cholesky(covariance(0)).T
    bound = pooled(coords)
    found = [
        squares(bound.information(fields.mean + x, fields), changes) for x in [*spokes, *-spokes]
    ]
    assert np.mean(found) == pytest.approx(expected, rel=1e-6)


def test_the_information_has_the_sites_own_entry_for_the_smoothness():
    coords, z, fields, _ = villages()
    bound = pooled(coords)
    spokes = np.sqrt(len(z)) * np.linalg.cholesky(dense(coords, fields)).T
    blocks = (bound.information(fields.mean + x, fields, smoothness=True) for x in spokes)
    found = np.mean([sum(x.smoothness @ x.smoothness for x in each) for each in blocks])
    change = slope(lambda step: nsgp.covariance(coords, fields, smoothness=NU + step), 0.01)
    ratio = np.linalg.solve(dense(coords, fields), change)
    assert found == pytest.approx(np.trace(ratio @ ratio) / 2, rel=1e-3)


def test_the_information_of_very_unequal_sites_is_small_and_can_be_sampled():
    coords, z, fields, site = villages([3000, 1000] + [1, 2] * 200)
    fields.nugget[0] = 0
    bound, changes = pooled(coords), {s: direction(fields, site, s) for s in SLOTS}
    every, some = (list(bound.information(z, fields, terms=terms)) for terms in (None, 500))
    assert max(block.rows.size for block in every) <= 2**16
    assert sum(block.rows.size for block in every) < 200 * len(z)
    assert sum(len(block.rows) for block in some) < 2000
    assert squares(some, changes) == pytest.approx(squares(every, changes), rel=0.2)


def test_draws_have_the_dense_covariance():
    coords, _, fields, site = villages([1, 3, 2])
    fields.nugget[:] = [0, 2, 1, 0.5, 1, 3]
    bound, rng = pooled(coords), np.random.default_rng(0)
    draws = np.array([bound.simulate(fields, rng) for _ in range(1500)]) - fields.mean
    white = np.linalg.solve(np.linalg.cholesky(dense(coords, fields)), draws.T)
    np.testing.assert_allclose(white @ white.T / 1500, np.eye(len(site)), atol=0.13)


def test_copies_keep_the_pooling():
    coords, z, fields, _ = villages()
    bound = nsgp.NNGP(2, pool_repeats=True).bind(coords, 0.5)
    before, expected = bound.log_density(z, fields), pooled(coords, 2).log_density(z, fields)
    assert pickle.loads(pickle.dumps(bound.with_smoothness(NU))).log_density(z, fields) == expected
    assert bound.log_density(z, fields) == before


def test_two_exact_rows_at_one_site_are_singular():
    coords, z, fields, site = villages()
    fields.nugget[np.flatnonzero(site == 1)[:2]] = 0
    bound = pooled(coords)
    assert bound.log_density(z, fields) == bound.value_and_grad(z, fields)[0] == -np.inf
    with pytest.raises(ValueError, match="singular"):
        bound.precision(z, fields)
    with pytest.raises(ValueError, match="singular"):
        list(bound.information(z, fields))


@pytest.mark.parametrize(
    ("slot", "factor", "message"),
    [
        ("anisotropy", 1.01, "same anisotropy"),
        ("anisotropy", np.nan, "anisotropy must be finite"),
        ("sd", -1, "sd must be positive"),
        ("nugget", -1, "nugget must be finite and not negative"),
        ("mean", np.inf, "mean must be finite"),
    ],
)
def test_a_bad_value_in_a_sites_last_row_is_named(slot, factor, message):
    coords, z, fields, site = villages()
    getattr(fields, slot)[np.flatnonzero(site == 1)[-1]] *= factor
    with pytest.raises(ValueError, match=message):
        pooled(coords).log_density(z, fields)


def test_rounding_in_the_anisotropy_is_allowed():
    coords, z, fields, site = villages()
    expected = pooled(coords).log_density(z, fields)
    fields.anisotropy[np.flatnonzero(site == 1)[-1]] *= 1 + 1e-12
    assert pooled(coords).log_density(z, fields) == expected


@both
def test_it_conforms(kind):
    check_likelihood(kind(5, pool_repeats=True))


@pytest.mark.parametrize(
    ("counts", "crowded"),
    [([1] * 100, False), ([2] + [1] * 100, False), ([2] * 50, True), ([50] + [1] * 500, True)],
)
def test_which_repeats_are_worth_pooling(counts, crowded):
    assert repeats_crowd_neighbors(villages(counts)[0]) is crowded


def people(count):
    """500 rows in villages of `count`. Height and soil are a village's, and age is a person's."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((500 // count, 3)), columns=["x", "y", "height"])
    table = table.loc[table.index.repeat(count)]
    table["soil"] = np.where(table.x > 0.5, "clay", "sand")
    return table.assign(age=rng.random(500), z=rng.normal(size=500), day=np.arange(500) % 2)


@pytest.mark.parametrize(
    ("count", "options", "expected"),
    [
        (1, {}, "SGV()"),
        (10, {"sd": nsgp.Linear("age")}, "SGV(pool_repeats=True)"),
        (10, {"smoothness": 2.5}, "NNGP(pool_repeats=True)"),
        (10, {"anisotropy": nsgp.Linear("x + height + soil")}, "SGV(pool_repeats=True)"),
        (10, {"anisotropy": nsgp.Linear("age")}, "SGV()"),
        (10, {"time": "day", "time_range": nsgp.Linear("day")}, "SGV(pool_repeats=True)"),
        (10, {"time": "day", "time_range": nsgp.Linear("age")}, "SGV()"),
        (2, {"time": "day"}, "SGV()"),
        (10, {"likelihood": nsgp.NNGP()}, "NNGP()"),
    ],
)
def test_a_model_pools_by_default_where_it_can(count, options, expected):
    assert repr(nsgp.Model(people(count), "z", ["x", "y"], **options).likelihood) == expected


def test_a_row_for_each_person_gives_the_slope_that_totals_give():
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.random((50, 2)), columns=["x", "y"])
    chance = 0.5 + 0.3 * np.sin(4 * places.x + 3 * places.y)
    ill = 1 * (rng.random((50, 40)) < chance.to_numpy()[:, None])
    rows = places.loc[places.index.repeat(40)].assign(ill=ill.ravel())
    totals = places.assign(ill=ill.sum(axis=1), tested=40)
    parts = {"mean": nsgp.Linear("x"), "nugget": nsgp.Fixed(0.01), "sd": nsgp.Fixed(1.0)}
    parts["smoothness"], ends = 2.5, pd.DataFrame({"x": [0.0, 1.0], "y": 0.5})
    spreads = []
    for table, family in ((rows, nsgp.Binomial()), (totals, nsgp.Binomial("tested"))):
        model = nsgp.Model(table, "ill", ["x", "y"], family=family, **parts)
        spreads.append(np.diff(model.approximate(seed=1, progress=False).fields(ends).mean).std())
    assert spreads[0] == pytest.approx(spreads[1], rel=0.1)
