"""Small data sets with a response of each family."""

import numpy as np
import tables
from scipy import special

import nsgp

FAMILIES = {
    "binary": nsgp.Binomial(),
    "binomial": nsgp.Binomial("size"),
    "poisson": nsgp.Poisson("size"),
    "negative binomial": nsgp.NegativeBinomial("size"),
    "censored": nsgp.Censored("below", "above"),
    "student": nsgp.StudentT(),
}


def table(name, n=60, seed=0):
    rows, rng = tables.stations(n, seed), np.random.default_rng(seed + 1)
    z, size = rows.z - 2, 1 + np.arange(n) % 9
    responses = {
        "binary": rng.binomial(1, special.expit(z)),
        "binomial": rng.binomial(size, special.expit(z)),
        "poisson": rng.poisson(size * np.exp(z)),
        "negative binomial": rng.poisson(size * np.exp(z) * rng.gamma(3, 1 / 3, n)),
        "censored": z.clip(-0.5, 1.5),
        "student": z + 0.3 * rng.standard_t(3, n),
    }
    return rows.assign(z=responses[name], size=size, below=z < -0.5, above=z > 1.5, latent=z)


def model(name, n=60, **options):
    return tables.model(table(name, n), family=FAMILIES[name], **options)
