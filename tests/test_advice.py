"""The calls that a warning names can be made as they stand."""

import re

import tables

import nsgp
from nsgp.mcmc.blocks import select
from nsgp.posterior.problem import problem_of


def test_the_calls_in_the_advice_on_mixing_suit_the_fit():
    model = tables.model(tables.stations(20), mean=nsgp.Linear("elevation"))
    fit = tables.sample(model, 8, warmup=600, samplers="random_walk")
    fit.draws["mean.coefficients"][0, :, 1] += 100
    fit.draws["sd"][:] = 1
    text = " ".join(fit.diagnose())
    assert "model.sample(warmup=1200)" in text
    options = set(re.findall(r"model\.sample\(((?!warmup).*?)\)", text))
    assert options == {"samplers='slice'", "tempering=3"}
    for option in options:
        assert eval(f"model.plan({option})").updates
    (name,) = re.findall(r"nsgp\.plot\.trace\(fit, '(.*?)'\)", text)
    assert select(problem_of(fit).layout, name) == [fit.summary()["r_hat"].idxmax()]


def test_one_chain_is_not_said_to_disagree_with_others():
    fit = tables.sample(tables.model(tables.stations(20)), 20, chains=1, warmup=20)
    fit.draws["mean"][0, :10] += 100
    assert "the chain's two halves disagree" in " ".join(fit.diagnose())
