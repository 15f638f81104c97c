"""Neighbourhoods that share their pairs' covariances give what the definition gives."""

import pickle

import numpy as np
import oracles
import pytest
from gradients import assert_gradient
from scipy import stats

import nsgp
from nsgp.spatial import neighborhoods
from nsgp.spatial.neighborhoods import response_neighborhoods, sparse_general_neighborhoods

KINDS = [nsgp.NNGP, nsgp.SGV]
LAYOUTS = [(1, True), (2, False), (2, True), (3, False), (3, True), (4, False), (5, False)]


def sheet(n, d=2, isotropic=False):
    """A problem whose sites are close to a plane, so that they share many pairs."""
    coords, z, fields = oracles.random_problem(n, d, isotropic=isotropic)
    coords[:, 2:] *= 0.02
    if d == 1:
        coords *= 20  # crowded latent values are too nearly singular for finite differences
    return coords, z, fields


def pairs_of(kind, coords, k, ordering="given"):
    if kind is nsgp.SGV:
        return sparse_general_neighborhoods(coords, k, ordering)[0].pairs
    return response_neighborhoods(coords, k, ordering).pairs


def assert_definition(kind, k, coords, z, fields):
    bound = kind(k, "given").bind(coords, 1.5)
    matrix = oracles.vecchia_covariance(coords, fields, 1.5, k, kind is nsgp.SGV)
    factored = stats.Covariance.from_cholesky(np.linalg.cholesky(matrix))
    expected = stats.multivariate_normal(fields.mean, factored).logpdf(z)
    assert bound.log_density(z, fields) == pytest.approx(expected, rel=1e-10)
    assert_gradient(bound, z, fields)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("d", "isotropic"), LAYOUTS)
def test_tiles_match_the_definition(kind, d, isotropic):
    coords, z, fields = sheet(397, d, isotropic)
    pairs = pairs_of(kind, coords, 21)
    assert len(pairs.first_tile) == 3 and (d == 1 or pairs.first_tile[1] > 1)
    assert_definition(kind, 21, coords, z, fields)


@pytest.mark.parametrize("kind", KINDS)
def test_chunks_beyond_the_memory_limit_have_no_tiles(kind, monkeypatch):
    monkeypatch.setattr(neighborhoods, "_MOST_TILED_PAIRS", 300 * 120)
    coords, z, fields = sheet(397)
    assert pairs_of(kind, coords, 15).slots.size == 256 * 120
    assert_definition(kind, 15, coords, z, fields)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("nu", [0.5, 2.0, 2.5, np.inf])
def test_gradient_in_tiles_with_repeats_and_exact_rows(kind, nu):
    coords, z, fields = sheet(701)
    coords[-20:] = coords[:20]
    fields.nugget[100:110] = 0
    assert len(pairs_of(kind, coords, 15, "maxmin").first_tile) == 4
    assert_gradient(kind(15).bind(coords, nu), z, fields)


def test_tiles_that_fill_up_with_sites(monkeypatch):
    monkeypatch.setattr(neighborhoods, "chunk_size", lambda count: 2048)
    monkeypatch.setattr(neighborhoods, "_MOST_DISTINCT", 10)
    coords, z, fields = sheet(1101)
    assert len(pairs_of(nsgp.NNGP, coords, 1).tiles) == 3
    assert_definition(nsgp.NNGP, 1, coords, z, fields)


@pytest.mark.parametrize(("d", "k"), [(8, 15), (2, 250)], ids=["little overlap", "too many slots"])
def test_no_tiles_where_they_do_not_serve(d, k):
    assert pairs_of(nsgp.NNGP, oracles.random_problem(1000, d)[0], k) is None


def test_pickles_leave_the_tiles_out():
    coords, z, fields = sheet(300)
    bound = nsgp.SGV().bind(coords)
    size, value = len(pickle.dumps(bound)), bound.log_density(z, fields)
    assert len(pickle.dumps(bound)) == size
    assert pickle.loads(pickle.dumps(bound)).log_density(z, fields) == value
