import numpy as np
import pytest
from nsgp_mixture import Mixture, MixtureAnisotropy

import nsgp


@pytest.mark.parametrize("coords", [["x"], ["x", "y"], ["x", "y", "t"]])
@pytest.mark.parametrize("name", ["mixture", "mixture_anisotropy"])
def test_conforms(name, coords):
    nsgp.testing.check_process(name, coords=coords)


def test_weights_are_normalised_gaussians():
    x = np.linspace(0, 1, 7)
    process = Mixture([[0.0], [1.0]], bandwidth=0.4)
    model = nsgp.Model({"x": x, "z": x}, "z", "x", mean=process, sd=1e-9, nugget=1e-9)
    left, right = np.exp(-(x**2) / 0.32), np.exp(-((x - 1) ** 2) / 0.32)
    z = model.simulate({"mean.values": [2.0, 5.0]}, seed=0).z
    np.testing.assert_allclose(z, (2 * left + 5 * right) / (left + right), atol=1e-7)


def test_fits_by_name_and_reloads(tmp_path):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(size=(2, 120))
    table = {"x": x, "y": y, "z": np.exp(3 * x) * rng.normal(size=120)}
    model = nsgp.Model(table, "z", ["x", "y"], nugget="mixture", anisotropy=MixtureAnisotropy(2))
    fit, new = model.approximate(100, seed=1), {"x": [0.1, 0.9], "y": [0.5, 0.5]}
    low, high = fit.predict(new).sd
    assert high > 3 * low
    fit.save(tmp_path / "fit.h5")
    np.testing.assert_array_equal(nsgp.load(tmp_path / "fit.h5").predict(new).sd, [low, high])
