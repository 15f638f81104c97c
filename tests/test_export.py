"""What ArviZ receives."""

import numpy as np
import pytest
import tables
from scipy import stats

import nsgp

arviz = pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")


class Awkward(nsgp.ParameterProcess):
    def parameters(self, context):
        unit = nsgp.Normal(0, 1)
        return {
            "a/b": nsgp.Parameter(unit, 2, labels=[("mg/L", 1), None]),
            "a_b": nsgp.Parameter(unit, 3),
            "a_b_term": nsgp.Parameter(unit),
        }

    def evaluate(self, values, sites):
        return sum(map(np.sum, values.values())) * sites.column("x")


class DensityOnly(nsgp.Likelihood, nsgp.BoundLikelihood):
    def bind(self, coords, smoothness=0.5):
        return self

    def log_density(self, z, fields):
        return stats.norm(fields.mean, fields.nugget).logpdf(z).sum()


def test_log_likelihood_is_each_row_given_the_rest():
    table = tables.stations(15)
    fit = tables.sample(
        tables.model(table, mean=2, sd=1, anisotropy=0.09), 6, samplers=nsgp.Ensemble(4)
    )
    data, coords = fit.to_arviz(draws=3), table[["x", "y"]].to_numpy()
    np.testing.assert_array_equal(data.posterior["nugget"], fit.draws["nugget"][:, :6:2])
    assert data.log_likelihood["z"].shape == (2, 3, 15)
    matrix = np.exp(-np.linalg.norm(coords[:, None] - coords, axis=-1) / 0.3)
    matrix += fit.draws["nugget"][1, 4] ** 2 * np.eye(15)

    def density(rows):
        return stats.multivariate_normal(cov=matrix[np.ix_(rows, rows)]).logpdf(table.z[rows] - 2)

    expected = [density(np.ones(15, bool)) - density(rest) for rest in ~np.eye(15, dtype=bool)]
    np.testing.assert_allclose(data.log_likelihood["z"][1, 2], expected)


def test_arviz_scores_and_ranks_as_nsgp_does():
    fits = {"plain": tables.model(), "true": tables.model(mean=nsgp.Linear("elevation"))}
    fits = {name: tables.laplace(model, 200) for name, model in fits.items()}
    exact = {} if arviz.__version__.startswith("0.") else {"round_to": "none"}
    table = arviz.compare({name: fit.to_arviz() for name, fit in fits.items()}, **exact)
    expected = -60 * nsgp.compare(fits).log_score
    assert list(table.index) == list(expected.index)
    np.testing.assert_allclose(table.get("elpd", table.get("elpd_loo")), expected, atol=0.3)


def test_a_large_log_likelihood_is_left_out_unless_asked_for(monkeypatch):
    monkeypatch.setattr("nsgp.validation.loo.MOST_DENSITIES", 600)
    fit = tables.laplace(tables.model(), 20)
    with pytest.warns(UserWarning, match="left out.*draws= or log_likelihood=True"):
        assert not hasattr(fit.to_arviz(), "log_likelihood")
    assert fit.to_arviz(draws=10).log_likelihood["z"].shape == (1, 10, 60)
    assert fit.to_arviz(log_likelihood=True).log_likelihood["z"].shape == (1, 20, 60)
    assert not hasattr(fit.to_arviz(draws=10, log_likelihood=False), "log_likelihood")


def test_a_likelihood_without_a_precision_still_exports():
    fit = tables.laplace(tables.model(sd=1, anisotropy=1, likelihood=DensityOnly()))
    np.testing.assert_array_equal(fit.to_arviz().posterior["mean"], fit.draws["mean"])
    with pytest.raises(NotImplementedError, match="no precision"):
        fit.to_arviz(log_likelihood=True)


@pytest.mark.parametrize(
    "response", ["mg/L", "draw", "nugget", "mean.a_b", "", "..", 3, ("a", "b/c")]
)
def test_awkward_names_reach_a_netcdf_file(response, tmp_path):
    table = tables.stations(20)
    columns = {"x": table.x, "y": table.y, response: table.z}
    model = nsgp.Model(columns, response, ["x", "y"], mean=Awkward(), sd=1, anisotropy=0.1)
    fit = tables.laplace(model)
    fit.stats |= {"moves/s": np.ones((1, 20)), "chain": np.ones((1, 20))}
    tree = fit.to_arviz()
    tree.to_netcdf(str(tmp_path / "fit.nc"), engine="h5netcdf")  # the default before ArviZ 1
    ((name, observed),) = tree["observed_data"].data_vars.items()
    np.testing.assert_array_equal(observed, table.z)
    assert tree["log_likelihood"][name].shape == (1, 20, 20)
    assert len(tree["sample_stats"].data_vars) == len(fit.stats)
    for found, expected in zip(
        tree["posterior"].data_vars.values(), fit.draws.values(), strict=True
    ):
        np.testing.assert_array_equal(found, expected)


def test_a_divergence_of_any_update_is_flagged():
    fit = tables.sample(tables.model(), 5, samplers={"sd": "nuts"}, chains=1)
    fit.stats["diverging"][:], fit.stats["diverging_1"][:] = [1, 0, 0, 0, 0], [0, 0, 1, 0, 0]
    np.testing.assert_array_equal(fit.to_arviz().sample_stats["diverging"], [[1, 0, 1, 0, 0]])
