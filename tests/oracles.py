"""Slow, dense versions of the definitions, which share no code with the library."""

import numpy as np
from scipy import special

import nsgp


def matern(r, nu):
    r = np.asarray(r, dtype=float)
    if np.isinf(nu):
        return np.exp(-(r**2))
    safe = np.where(r > 0, r, 1.0)
    log = nu * np.log(safe) + np.log(special.kve(nu, safe)) - safe
    return np.where(r > 0, np.exp(log - (nu - 1) * np.log(2) - special.gammaln(nu)), 1.0)


def covariance(coords, fields, nu):
    i, j = np.triu_indices(n := len(coords))
    average, h = (fields.anisotropy[i] + fields.anisotropy[j]) / 2, coords[i] - coords[j]
    q = np.einsum("pk,pk->p", h, np.linalg.solve(average, h[..., None])[..., 0])
    amplitude = fields.sd * np.linalg.det(fields.anisotropy) ** 0.25
    scale, matrix = amplitude[i] * amplitude[j] / np.sqrt(np.linalg.det(average)), np.empty((n, n))
    matrix[i, j] = matrix[j, i] = scale * matern(q**0.5, nu)
    return matrix


def exact(coords, z, fields, nu):
    from scipy import stats  # slow to import, and scripts and workers load this module

    matrix = covariance(coords, fields, nu) + np.diag(fields.nugget**2)
    return stats.multivariate_normal(fields.mean, matrix).logpdf(z)


def earlier(coords, k):
    distance = ((coords[:, None] - coords[None]) ** 2).sum(axis=-1)
    return [list(np.argsort(distance[i, :i], kind="stable")[:k]) for i in range(len(coords))]


def vecchia_covariance(coords, fields, nu, k, sgv):
    """The covariance of z that NNGP or SGV implies, with the rows in the given order."""
    n = len(coords)
    joint = np.tile(covariance(coords, fields, nu), (2, 2))
    joint[n:, n:] += np.diag(fields.nugget**2)
    regression, variance, latent = np.eye(n, 2 * n), np.append(np.empty(n), fields.nugget**2), []
    for i, near in enumerate(earlier(coords, k)):
        chosen = set()
        if sgv and near:
            best = max(near, key=lambda j, near=near: len(latent[j] & set(near)))
            chosen = {best} | (latent[best] & set(near))
        latent.append(chosen)
        given = [j if j in chosen else n + j for j in near]
        weights = np.linalg.solve(joint[np.ix_(given, given)], joint[given, i])
        regression[i, given] = -weights
        variance[i] = joint[i, i] - weights @ joint[given, i]
    # z is y plus noise, so y regresses on earlier y and on their noise: a system of half the size.
    on_latent, on_observed = regression[:n, :n], regression[:n, n:]
    inverse = np.linalg.inv(on_latent + on_observed)
    root = np.hstack([inverse, np.eye(n) - inverse @ on_observed])
    return root * variance @ root.T


def kriging(coords, z, fields, nu):
    """Mean and covariance of the process at the rows beyond len(z)."""
    n = len(z)
    full = covariance(coords, fields, nu)
    weights = np.linalg.solve(full[:n, :n] + np.diag(fields.nugget[:n] ** 2), full[:n, n:]).T
    return fields.mean[n:] + weights @ (z - fields.mean[:n]), full[n:, n:] - weights @ full[:n, n:]


def random_problem(n, d=2, seed=0, isotropic=False):
    """Sites, data and fields that differ at every site."""
    rng = np.random.default_rng(seed)
    root = 0.1 * rng.normal(size=(n, d, d))
    anisotropy = root @ root.swapaxes(1, 2) + 0.04 * np.eye(d)
    if isotropic:
        anisotropy = anisotropy[:, :1, :1] * np.eye(d)
    mean, sd, nugget = rng.normal(size=n), rng.uniform(0.7, 1.5, n), rng.uniform(0.2, 0.5, n)
    fields = nsgp.Fields(mean, sd, nugget, anisotropy, isotropic=isotropic)
    return rng.uniform(size=(n, d)), mean + rng.normal(size=n), fields


def sum_covariance(fields):
    """Covariates become more axes of each process's kernel, and a category one axis a level."""
    total = 0
    for process in fields.processes:
        inputs, (n, d) = process.inputs, process.inputs.coords.shape
        axes = [inputs.coords]
        for column, cap, reach in zip(inputs.columns.T, inputs.caps, process.ranges, strict=False):
            levels = np.equal.outer(column, np.unique(column)) / np.sqrt(2)
            axes.append((levels if cap == 1 else column[:, None]) / reach)
        matrices = np.tile(np.eye((coords := np.hstack(axes)).shape[1]), (n, 1, 1))
        matrices[:, :d, :d] = process.anisotropy
        sd = process.sd * (1 if inputs.by is None else inputs.by)
        matrix = covariance(coords, nsgp.Fields(sd, sd, sd, matrices), process.smoothness)
        copies = np.zeros(n) if process.copies is None else process.copies
        total = total + matrix * np.equal.outer(copies, copies)
    return total
