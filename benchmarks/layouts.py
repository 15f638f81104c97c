"""Sampling designs in the unit square. Each gives n observed sites and m new ones."""

import numpy as np


def _anywhere(m, rng):
    return rng.uniform(size=(m, 2))


def scatter(n, m, rng):
    return _anywhere(n, rng), _anywhere(m, rng)


def lines(n, m, rng):
    x, y = np.meshgrid(np.linspace(0, 1, n // 6), np.linspace(0, 1, 6))
    return np.column_stack([x.ravel(), y.ravel()]), _anywhere(m, rng)


def tracks(n, m, rng):
    t, (phase, offset) = np.linspace(0, 1, n // 5)[:, None], rng.uniform(size=(2, 5))
    x, y = t + 0 * phase, 0.2 + 0.6 * offset + 0.2 * np.sin(7 * (t + phase))
    x[:, 3:], y[:, 3:] = y[:, 3:].copy(), x[:, 3:].copy()
    return np.column_stack([x.ravel(), y.ravel()]), _anywhere(m, rng)


def clusters(n, m, rng):
    centres = _anywhere(n // 30, rng).repeat(30, axis=0)
    return centres + 0.003 * rng.normal(size=centres.shape), _anywhere(m, rng)


def hole(n, m, rng):
    sites = _anywhere(3 * n, rng)
    outside = np.hypot(*(sites - 0.5).T) > 0.25
    return sites[outside][:n], 0.25 + 0.5 * _anywhere(m, rng)


def uneven(n, m, rng):
    return _anywhere(n, rng) ** 4, _anywhere(m, rng)


def extrapolation(n, m, rng):
    return _anywhere(n, rng), [1, -0.1] + [0.3, 1.2] * _anywhere(m, rng)


def stations(n, m, rng):
    """1 to 100 readings each; a tenth of the new sites are stations."""
    places = _anywhere(n, rng)
    sites = places.repeat(np.round(100 ** rng.uniform(size=n)).astype(int), axis=0)[:n]
    return sites, np.vstack([places[: m // 10], _anywhere(m - m // 10, rng)])


LAYOUTS = [scatter, lines, tracks, clusters, hole, uneven, extrapolation, stations]
