"""Predictions and fields that are out of proportion to the data are never silent."""

import warnings

import numpy as np
import pandas as pd
import pytest
import tables

import nsgp

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")


def notices(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return [str(x.message) for x in caught if x.category is nsgp.ConvergenceWarning]


def at(elevations):
    return pd.DataFrame({"x": 0.5, "y": 0.5, "elevation": elevations, "soil": "clay"})


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize(("slot", "title"), [("mean", "mean"), ("sd", "SD")])
def test_a_prediction_names_the_field_and_the_covariate_behind_it(slot, title, joint):
    table = tables.stations(200)
    if slot == "sd":
        table["z"] -= table.elevation
    fit = tables.laplace(tables.model(table, **{slot: nsgp.Linear("soil + elevation")}), 100)
    assert not notices(lambda: fit.predict(at([0, 3.0]), joint=joint))
    (text,) = notices(lambda: fit.predict(at([0, 60.0]), joint=joint))
    assert "in row 1." in text and f"'elevation' takes the {title} there" in text
    assert "sample()" not in text


def test_the_cure_that_is_named_works():
    table = tables.stations(200).assign(z=lambda t: t.z - t.elevation)
    fit = tables.laplace(tables.model(table, sd=nsgp.BoundedMultiscale(["elevation"])), 100)
    assert not notices(lambda: fit.predict(at([60.0])))


@pytest.mark.parametrize("options", [{"transform": "log"}, {"family": nsgp.Poisson()}])
def test_a_transform_or_a_link_does_not_hide_the_cause(options):
    table = tables.stations(100).assign(z=lambda t: np.ceil(np.exp(t.z)))
    fit = tables.laplace(tables.model(table, mean=nsgp.Linear("elevation"), **options), 100)
    assert not notices(lambda: fit.predict(at([0, 2.0])))
    (text,) = notices(lambda: fit.predict(at([9.0])))
    assert "'elevation' takes the mean there" in text


def test_an_exposure_is_no_cause_for_alarm():
    table = tables.stations(100).assign(z=lambda t: np.ceil(np.exp(t.z / 2)), hours=1.0)
    fit = tables.laplace(tables.model(table, family=nsgp.Poisson("hours")), 100)
    assert not notices(lambda: fit.predict(at([0, 0]).assign(hours=[1e-3, 1e4])))


class Bulging(nsgp.ParameterProcess):
    """It is ordinary on two lines, at x = 0 and x = 1, and far higher between them."""

    def parameters(self, context):
        return {"level": nsgp.Parameter(nsgp.Normal(context.center, 1))}

    def evaluate(self, values, sites):
        return values["level"] + 60 * sites.coords[:, 0] * (1 - sites.coords[:, 0])


@pytest.mark.parametrize(
    ("slot", "title"), [("sd", "SD"), ("nugget", "nugget"), ("anisotropy", "range")]
)
def test_diagnose_reports_a_field_that_runs_away_between_the_sites(slot, title):
    table = tables.stations(80).assign(x=lambda t: t.x.round())
    process = nsgp.Isotropic(Bulging()) if slot == "anisotropy" else Bulging()
    with pytest.warns(nsgp.ConvergenceWarning, match="run away"):
        fit = tables.laplace(tables.model(table, **{slot: process}), 100)
    (text,) = fit.diagnose()
    assert text.startswith(f"The {title} has run away: between the training sites")
    assert "sample() will not mend" in text


def test_a_link_that_inflates_the_total_is_reported():
    rng, table = np.random.default_rng(1), tables.stations(100)
    table["z"] = rng.poisson(np.exp(2 + table.z)) * (rng.random(100) < 0.4)
    with pytest.warns(nsgp.ConvergenceWarning, match="expects too much.*NegativeBinomial"):
        tables.laplace(tables.model(table, family=nsgp.Poisson()), 100)
    model = tables.model(table, family=nsgp.NegativeBinomial(), nugget=0.05)
    assert not any("too much" in text for text in notices(lambda: tables.laplace(model, 100)))
