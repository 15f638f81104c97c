import numpy as np
import oracles
import pytest

from nsgp._ext.vecchia.ordering import spatial_order
from nsgp.spatial.neighbors import earlier_neighbors, maxmin, nearest_neighbors

rng = np.random.default_rng(0)
SITES = {
    "uniform": rng.uniform(size=(500, 2)),
    "line": np.arange(200.0)[:, None],
    "grid": np.indices((20, 20)).reshape(2, -1).T.astype(float),
    "clusters": np.repeat(rng.normal(size=(4, 3)), 90, axis=0) + 1e-3 * rng.normal(size=(360, 3)),
    "repeats": rng.integers(0, 3, size=(300, 2)).astype(float),
    "one site": np.zeros((40, 2)),
}
layouts = pytest.mark.parametrize("coords", SITES.values(), ids=SITES)


@layouts
def test_each_site_is_the_farthest_from_those_before(coords):
    order = maxmin(coords)
    assert sorted(order) == list(range(len(coords)))
    distance = np.linalg.norm(coords[order, None] - coords[None, order], axis=-1)
    gaps = np.minimum.accumulate(distance, axis=0)
    for i in range(1, len(coords)):
        assert gaps[i - 1, i] == pytest.approx(gaps[i - 1].max(), rel=1e-9)


@layouts
def test_order_ignores_rows_and_units(coords):
    shuffled = coords[np.random.default_rng(1).permutation(len(coords))]
    np.testing.assert_array_equal(shuffled[maxmin(0.3 * shuffled + 1)], coords[maxmin(coords)])


@layouts
@pytest.mark.parametrize("k", [1, 7])
def test_neighbors_match_brute_force(coords, k):
    found = earlier_neighbors(coords, k, spatial_order(coords))
    assert [list(row[row >= 0]) for row in found] == oracles.earlier(coords, k)
    points = coords[::9] + 0.5
    distance = ((points[:, None] - coords[None]) ** 2).sum(axis=-1)
    expected = np.argsort(distance, axis=1, kind="stable")[:, :k]
    np.testing.assert_array_equal(nearest_neighbors(coords, points, k), expected)
