import numpy as np
import pytest

import nsgp


def test_conforms():
    nsgp.testing.check_sampler("elliptical_slice")


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
def test_knot_weights_agree_with_nuts():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=30)
    table = {"x": x, "z": np.exp(2 * x - 1) * rng.normal(size=30)}
    sd = nsgp.KnotGP(3, mean=0.0, sd=0.5, range=0.15)
    model = nsgp.Model(table, "z", "x", mean=0, sd=sd, nugget=0.3, anisotropy=1e-3)
    ours, nuts = (
        model.sample(draws, warmup=100, seed=1, samplers={"sd.weights": name}, workers=1).summary()
        for name, draws in (("elliptical_slice", 1500), ("nuts", 300))
    )
    error = np.sqrt(ours.sd**2 / ours.ess_bulk + nuts.sd**2 / nuts.ess_bulk)
    assert (np.abs(ours["mean"] - nuts["mean"]) < 4 * error).all()
    assert ours.ess_bulk.min() > 100
