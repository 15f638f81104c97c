import json
import pickle
from dataclasses import replace

import numpy as np
import oracles
import pytest
from gradients import assert_gradient
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import nsgp

ALL = [nsgp.Exact(), nsgp.NNGP(6), nsgp.SGV(6)]
FULL = [nsgp.Exact(), nsgp.NNGP(99), nsgp.SGV(99)]
SMOOTHNESS = [0.3, 0.5, 1.0, 1.5, 2.0, 2.5, np.inf]
seeds = st.integers(0, 10_000)


def test_reference_values(shared):
    cases = json.loads((shared / "reference" / "likelihoods.json").read_text())
    assert len(cases) >= 5
    for case in cases:
        names = ("mean", "sd", "nugget", "anisotropy")
        fields = nsgp.Fields(**{name: np.array(case[name]) for name in names})
        k, nu = case["neighbors"], case["smoothness"]
        kinds = {"exact": nsgp.Exact(), "nngp": nsgp.NNGP(k, "given"), "sgv": nsgp.SGV(k, "given")}
        for kind, expected in case["log_density"].items():
            value = kinds[kind].bind(case["coords"], nu).log_density(case["response"], fields)
            assert value == pytest.approx(expected, abs=1e-6, rel=0), (case["name"], kind)
        if "covariance_row0" in case:
            row = nsgp.covariance(case["coords"], fields, nu)[0]
            np.testing.assert_allclose(row, case["covariance_row0"], atol=1e-9)


@pytest.mark.parametrize("likelihood", FULL, ids=repr)
@given(n=st.integers(1, 27), d=st.integers(1, 4), seed=seeds, isotropic=st.booleans())
def test_full_conditioning_is_exact(likelihood, n, d, seed, isotropic):
    coords, z, fields = oracles.random_problem(n, d, seed, isotropic)
    nu = SMOOTHNESS[seed % 6]
    value = likelihood.bind(coords, nu).log_density(z, fields)
    assert value == pytest.approx(oracles.exact(coords, z, fields, nu), rel=1e-9)


@pytest.mark.parametrize("kind", [nsgp.NNGP, nsgp.SGV])
@pytest.mark.parametrize(("n", "k"), [(9, 1), (45, 4), (61, 15), (70, 16), (603, 10)])
def test_vecchia_matches_its_definition(kind, n, k):
    coords, z, fields = oracles.random_problem(n)
    matrix = oracles.vecchia_covariance(coords, fields, 1.5, k, kind is nsgp.SGV)
    bound = kind(k, "given").bind(coords, 1.5)
    expected = stats.multivariate_normal(fields.mean, matrix).logpdf(z)
    assert bound.log_density(z, fields) == pytest.approx(expected, rel=1e-10)
    product, diagonal = bound.precision(z, fields)
    precision = np.linalg.inv(matrix)
    np.testing.assert_allclose(product, precision @ (z - fields.mean), atol=1e-8)
    np.testing.assert_allclose(diagonal, precision.diagonal(), rtol=1e-8)


@pytest.mark.parametrize("likelihood", ALL, ids=repr)
@given(n=st.integers(2, 70), seed=seeds, grid=st.booleans())
def test_row_order_and_translation_do_not_matter(likelihood, n, seed, grid):
    coords, z, fields = oracles.random_problem(n, seed=seed)
    if grid:
        coords = np.column_stack(np.divmod(np.arange(n), 8)) * 0.1
    order = np.random.default_rng(seed).permutation(n)
    value, gradient = likelihood.bind(coords).value_and_grad(z, fields)
    moved = likelihood.bind(coords[order] + [3.7, -1.2])
    other, other_gradient = moved.value_and_grad(z[order], fields.take(order))
    assert other == pytest.approx(value, rel=1e-10)
    np.testing.assert_allclose(other_gradient.sd, gradient.sd[order], atol=1e-8)


@pytest.mark.parametrize("likelihood", ALL, ids=repr)
@pytest.mark.parametrize("nu", SMOOTHNESS)
@pytest.mark.parametrize(("d", "isotropic"), [(1, False), (2, False), (3, False), (3, True)])
def test_gradient_matches_finite_differences(likelihood, nu, d, isotropic):
    coords, z, fields = oracles.random_problem(37, d, isotropic=isotropic)
    assert_gradient(likelihood.bind(coords, nu), z, fields)


@pytest.mark.parametrize("likelihood", ALL, ids=repr)
def test_gradient_across_chunks_with_repeats_and_exact_rows(likelihood):
    coords, z, fields = oracles.random_problem(701)
    coords[-20:] = coords[:20]
    fields.nugget[100:140] = 0
    assert_gradient(likelihood.bind(coords), z, fields)


@pytest.mark.parametrize("likelihood", FULL, ids=repr)
@pytest.mark.parametrize("nu", [0.5, 2.0])
@pytest.mark.parametrize("gap", [0.0, 1e-9])
def test_repeated_sites(likelihood, nu, gap):
    coords, z, fields = oracles.random_problem(30)
    coords[10:] = np.tile(coords[:10], (2, 1)) + gap * np.arange(20)[:, None] / 20
    fields.anisotropy[10:] = np.tile(fields.anisotropy[:10], (2, 1, 1))
    value = likelihood.bind(coords, nu).log_density(z, fields)
    assert value == pytest.approx(oracles.exact(coords, z, fields, nu), abs=1e-5)


def test_sgv_without_a_nugget_is_nngp():
    coords, z, fields = oracles.random_problem(300)
    fields.nugget[:] = 0
    values = [kind(8).bind(coords).log_density(z, fields) for kind in (nsgp.NNGP, nsgp.SGV)]
    assert values[0] == pytest.approx(values[1], rel=1e-10)


@pytest.mark.parametrize("likelihood", ALL, ids=repr)
def test_failed_factorisation_is_minus_infinity(likelihood):
    coords, z, _ = oracles.random_problem(60)
    fields = nsgp.Fields(0 * z, 1 + 0 * z, 0 * z, np.tile(1e8 * np.eye(2), (60, 1, 1)))
    bound = likelihood.bind(coords, np.inf)
    value, gradient = bound.value_and_grad(z, fields)
    assert value == bound.log_density(z, fields) == -np.inf
    assert not gradient.sd.any()


@pytest.mark.parametrize("likelihood", ALL, ids=repr)
@pytest.mark.parametrize("d", [2, 3])
def test_bad_input_names_its_cause(likelihood, d):
    coords, z, fields = oracles.random_problem(20, d)
    bound = likelihood.bind(coords)

    def spoil(name, index, value):
        array = getattr(fields, name).copy()
        array[index] = value
        return replace(fields, **{name: array})

    for data, bad, message in [
        (z[:-1], fields, "z must have shape"),
        (np.where(np.arange(20) == 4, np.nan, z), fields, "z must be finite.*row 4"),
        (z, replace(fields, sd=fields.sd[:3]), "sd must have shape"),
        (z, replace(fields, anisotropy=fields.sd), "anisotropy must have shape"),
        (z, spoil("mean", 2, np.inf), "mean must be finite.*row 2"),
        (z, spoil("sd", 3, 0), "sd must be positive.*row 3"),
        (z, spoil("nugget", 5, -1), "nugget.*row 5"),
        (z, spoil("anisotropy", (6, 1, 1), -1), "positive definite.*row 6"),
        (z, spoil("anisotropy", 6, -np.eye(d)), "positive definite.*row 6"),
        (z, spoil("anisotropy", (7, 0, 1), 0.03), "symmetric.*row 7"),
        (z, spoil("anisotropy", (8, 0, 1), np.nan), "finite.*row 8"),
    ]:
        for method in (bound.log_density, bound.value_and_grad):
            with pytest.raises(ValueError, match=message):
                method(data, bad)
    for sites in (np.empty((0, 2)), np.zeros((3, 2, 2)), [[0, np.nan]], [["a", "b"]]):
        with pytest.raises(ValueError, match="coords"):
            likelihood.bind(sites)
    for nu in (0, -1, np.nan, "1"):
        with pytest.raises(ValueError, match="smoothness"):
            likelihood.bind(coords, nu)


@pytest.mark.parametrize("likelihood", ALL, ids=repr)
def test_strided_read_only_input_and_pickling(likelihood):
    coords, z, fields = oracles.random_problem(40)
    expected = likelihood.bind(coords[::2].copy()).log_density(
        z[::2].copy(), fields.take(np.arange(0, 40, 2))
    )
    for array in (coords, z, fields.sd, fields.anisotropy):
        array.flags.writeable = False
    bound = pickle.loads(pickle.dumps(likelihood.bind(coords[::2])))
    assert bound.log_density(z[::2], fields.take(slice(None, None, 2))) == expected


def test_impossible_sizes_are_refused_at_once():
    coords = np.random.default_rng(0).uniform(size=(200_000, 2))
    with pytest.raises(nsgp.TooLargeError, match=r"320\.0 GB.*SGV"):
        nsgp.Exact().bind(coords)
    for kind in (nsgp.NNGP, nsgp.SGV):
        with pytest.raises(nsgp.TooLargeError, match=r"neighbors=100,000.*GB.*10 to 60"):
            kind(100_000).bind(coords)
        with pytest.raises(ValueError, match=r"neighbors=600.*operations"):
            kind(600).bind(coords[:50_000])
        for k in (0, -3, 2.5):
            with pytest.raises(ValueError, match="neighbors must be a whole number"):
                kind(k)
