"""The sampler against the prior's definition, and against a sum over all trees."""

import collections
import functools
import itertools

import numpy as np
import pytest
from nsgp_treed import TreedGP, leaf_of, screening
from nsgp_treed.leaves import Leaf, LeafModel, LeafPrior, Normal, Shape
from nsgp_treed.moves import Moves
from nsgp_treed.trees import Node, Rule, TreePrior
from scipy import stats

import nsgp

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
LIMIT = 4.5  # standard errors
LOGS = {"sd": (-0.5, 0.6), "nugget": (-1.2, 0.5), "range": (-1.0, 0.7)}
PRIORS = {"mean": nsgp.Normal(0.2, 1.0)} | {key: nsgp.LogNormal(*x) for key, x in LOGS.items()}


def intervals(points, least):
    ordered = np.sort(points, axis=0)
    axes = range(points.shape[1]) if len(points) >= 2 * least else ()
    return {k: ordered[least - 1 : len(points) - least + 1, k] for k in axes}


def partitions(points, a, b, least):
    """The prior probability of each set of leaves, summed over the trees that give it."""

    @functools.cache
    def below(rows, depth):
        here = points[list(rows)]
        cuts = {k: x for k, x in intervals(here, least).items() if x[-1] > x[0]}
        chance = a * (1 + depth) ** -b if cuts else 0
        found = collections.Counter({frozenset([rows]): 1 - chance})
        for axis, x in cuts.items():
            for low, high in itertools.pairwise(x):
                share = chance * (high - low) / np.ptp(x) / len(cuts)
                sides = (np.array(rows)[(here[:, axis] <= low) == side] for side in (True, False))
                left, right = (below(tuple(side.tolist()), depth + 1).items() for side in sides)
                for (one, p), (other, q) in itertools.product(left, right):
                    found[one | other] += share * p * q
        return found

    return below(tuple(range(len(points))), 0)


def evidence(points, z):
    """A leaf's, by Gauss-Hermite quadrature of the dense normal density."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(14)
    grid = np.meshgrid(*(np.exp(m + s * nodes) for m, s in LOGS.values()))
    sd, nugget, length = (x.reshape(-1, 1, 1) for x in grid)
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    matrices = 1.0 + sd**2 * np.exp(-distances / length) + nugget**2 * np.eye(len(z))
    quadratic = np.linalg.inv(matrices) @ (z - 0.2) @ (z - 0.2)
    densities = np.exp(-quadratic / 2) / np.sqrt(np.linalg.det(2 * np.pi * matrices))
    return np.average(densities, weights=np.einsum("i,j,k->ijk", *[weights] * 3).ravel())


def assert_means(series, expected, finest, batches=25):
    """Of a chain, (draw, quantity). The errors, from batch means, must be below `finest`."""
    means = np.reshape(series, (batches, -1, len(expected))).mean(axis=1)
    errors = means.std(axis=0, ddof=1) / batches**0.5
    assert np.all(errors < finest)
    np.testing.assert_array_less(np.abs(means.mean(axis=0) - expected), LIMIT * errors + 1e-3)


def table_of(points, z):
    return {"x": points[:, 0], "y": points[:, 1], "z": z}


@pytest.fixture(params=["plain", "screened"])
def screened(request, monkeypatch):
    """Every leaf is then screened, by an approximation that is plainly wrong."""
    if request.param == "screened":
        monkeypatch.setattr(screening, "LEAST_ROWS", 0)
        monkeypatch.setattr(screening, "log_evidence", lambda _, rows, shape: shape.range - 1.0)


@pytest.mark.usefixtures("screened")
def test_the_posterior_of_a_tiny_case_is_the_sum_over_all_trees():
    points = np.random.default_rng(4).uniform(size=(8, 2)) * [1, 3]
    z = np.array([2.4, -0.4, 0.1, -1.9, 0.6, 1.5, -1.1, 0.3])
    prior = partitions(points, 0.8, 0.5, 2)
    leaf = functools.cache(lambda rows: evidence(points[list(rows)], z[list(rows)]))
    posterior = np.array([p * np.prod([*map(leaf, leaves)]) for leaves, p in prior.items()])
    posterior /= posterior.sum()
    assert np.abs(posterior - [*prior.values()]).sum() > 0.4

    def features(leaves):
        """How many there are, and which neighbouring rows share one."""
        together = [any({i, i + 1} <= set(rows) for rows in leaves) for i in range(7)]
        return [len(leaves) == count for count in (1, 2, 3, 4)] + together

    model = nsgp.Model(
        table_of(points, z), "z", ["x", "y"], likelihood=TreedGP(0.8, 0.5, 2, moves=5, **PRIORS)
    )
    fit = model.sample(4000, warmup=20, chains=1, seed=1, progress=False)
    labels = (leaf_of(tree, points) for tree in fit.draws["likelihood.tree"][0])
    found = [features([np.flatnonzero(x == k).tolist() for k in set(x)]) for x in labels]
    assert_means(found, posterior @ [*map(features, prior)], 0.04)


class Capturing(TreedGP):
    def parameters(self, context):
        self.tree = (declared := super().parameters(context))["tree"]
        return declared


@pytest.mark.usefixtures("screened")
@pytest.mark.parametrize(("n", "settings"), [(34, (0.5, 2, 10)), (9, (0.9, 0.3, 2))])
def test_with_the_likelihood_off_it_recovers_its_prior(n, settings):
    points, rng = np.random.default_rng(1).uniform(size=(n, 2)), np.random.default_rng(2)
    table, likelihood = (
        table_of(points, rng.normal(size=n)),
        Capturing(*settings, moves=5, **PRIORS),
    )
    tree = nsgp.Model(table, "z", ["x", "y"], likelihood=likelihood).likelihood.tree
    off = nsgp.StructureTarget(None, table["z"], None, 0.5, np.ones(n, bool), 0, 0)
    value, state, found = tree.initial(), {}, []
    for _ in range(4000):
        value = tree.step(off, value, state, rng)
        mean, *scales = value[leaf_of(value, points[:1])[0], 2:]
        u = [
            mean - 0.2,
            *((np.log(x) - m) / s for x, (m, s) in zip(scales, LOGS.values(), strict=True)),
        ]
        counts = [len(value) == 2 * leaves - 1 for leaves in (1, 2, 3, 4)]
        found.append([*counts, *np.less.outer(u, [0, 1]).ravel()])
    prior = partitions(points, *settings)
    counts = [sum(p for x, p in prior.items() if len(x) == leaves) for leaves in (1, 2, 3, 4)]
    assert counts[0] == pytest.approx(1 - settings[0])
    assert_means(found, [*counts, *stats.norm.cdf([0, 1] * 4)], 0.03)


@pytest.mark.parametrize("name", ["change", "swap"])
def test_a_move_that_keeps_the_size_keeps_the_prior_on_its_own(name, trees=1500):
    """In a sweep, growing and pruning would hide a fault in these."""
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(24, 2)) * [1, 5]
    leaves, splits = LeafPrior(*[Normal(0, 1)] * 4), TreePrior(points, 0.95, 0.7, 2)
    model = LeafModel(leaves, points, np.zeros(24), np.zeros(24, bool), 0.5)
    moves, changes = Moves(splits, model, rng), []

    def leaf():
        drawn = leaves.draw(rng)
        return model.weighed(drawn, model.statistics(np.arange(0), drawn.shape))

    def features(tree):
        axes = [x.rule.axis if x.children else -1 for x in (tree, *tree.children)]
        place = tree.rule.threshold / (1, 5)[axes[0]]
        depth = max(len(path) for path, _ in tree.walk())
        crossed = [axes == x for x in ([0, 1, 1], [1, 0, 0])]
        return np.array([axes[0], abs(place - 0.5), depth, axes[0] == axes[1], *crossed], float)

    while len(changes) < trees:
        start = end = splits.draw(splits.cell(np.arange(24)), leaf, rng)
        if start.children:
            for _ in range(6):
                end = moves.decide(end, getattr(moves, name)(end))
            changes.append(features(end) - features(start))
    assert np.mean(np.any(changes, axis=1)) > 0.1
    errors = np.std(changes, axis=0) / trees**0.5
    np.testing.assert_array_less(np.abs(np.mean(changes, axis=0)), LIMIT * errors + 1e-12)


def test_a_double_swap_undoes_itself_and_has_the_jacobian_that_it_claims():
    rng = np.random.default_rng(0)
    splits = TreePrior(rng.uniform(size=(200, 2)) * [1, 5], 0.5, 2, 10)
    moves, whole = Moves(splits, None, rng), splits.cell(np.arange(200))
    leaves = [Node(whole, Leaf(Shape(k, 0), 0)) for k in range(4)]

    def tree(s, t, u):
        halves = (Node(whole, Rule(1, t), (*leaves[:2],)), Node(whole, Rule(1, u), (*leaves[2:],)))
        return splits.placed(Node(whole, Rule(0, s), halves), whole)

    def thresholds(node):
        return np.array([x.rule.threshold for x in (node, *node.children)])

    start = np.array([0.4, 2.0, 2.6])
    there = moves.swap_both(tree(*start))
    moved = [thresholds(moves.swap_both(tree(*(start + 0.01 * e))).new) for e in np.eye(3)]
    jacobian = np.linalg.det((moved - thresholds(there.new)) / 0.01)
    assert there.log_ratio == pytest.approx(np.log(abs(jacobian))) and there.log_ratio < -1
    back = moves.swap_both(splits.placed(there.new, whole)).new
    np.testing.assert_allclose(thresholds(back), start)
    assert [x.leaf.shape.range for _, x in back.walk() if not x.children] == [0, 1, 2, 3]


def test_the_screen_is_near_the_exact_evidence():
    rng = np.random.default_rng(0)
    points, rows, truth = rng.uniform(size=(500, 2)), np.arange(500), Shape(-2, -1.5)
    matrix = np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / np.exp(truth.range))
    z = 50 + 3 * np.linalg.cholesky(matrix + np.exp(-3) * np.eye(500)) @ rng.normal(size=500)
    prior = LeafPrior(Normal(47, 2), Normal(0, 1), Normal(-1, 1), Normal(-1, 1))
    model = LeafModel(prior, points, z, rows > 3, 0.5)
    exact = model.proposed(truth, model.statistics(rows, truth), rng).weight
    assert screening.log_evidence(model, rows, truth) == pytest.approx(exact, abs=3)
    good, bad = [(rows, truth)], [(rows, Shape(-4, -1))]
    worse = screening.screen(model, bad, good, 0.3, 1)
    assert worse < -50 and screening.screen(model, good, bad, -0.3, 1) == pytest.approx(-worse)
