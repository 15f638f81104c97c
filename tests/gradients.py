"""A bound likelihood's gradient against finite differences."""

from dataclasses import replace

import numpy as np
import pytest


def assert_gradient(bound, z, fields):
    value, gradient = bound.value_and_grad(z, fields)
    assert value == pytest.approx(bound.log_density(z, fields), rel=1e-12)
    np.testing.assert_array_equal(gradient.anisotropy, gradient.anisotropy.swapaxes(1, 2))
    rng = np.random.default_rng(1)
    for name in ("mean", "sd", "nugget", "anisotropy"):
        base = getattr(fields, name)
        step = 1e-6 * rng.normal(size=base.shape)
        if name == "anisotropy":
            isotropic = step[:, :1, :1] * np.eye(base.shape[1])
            step = 0.02 * (isotropic if fields.isotropic else step + step.swapaxes(1, 2))
        elif name == "nugget":
            step *= base > 0
        up, down = (
            bound.log_density(z, replace(fields, **{name: base + s})) for s in (step, -step)
        )
        slope = (getattr(gradient, name) * step).sum()
        assert slope == pytest.approx((up - down) / 2, rel=2e-5, abs=1e-11), name
