"""Centring and scaling a design matrix for default priors, and checking its rank."""

import re
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from nsgp.common.arguments import Array

_CONSTANT = 1e-13  # a column's spread over its size
_COLLINEAR = 1e-7  # a singular value, with columns centred and of unit length
# The same, uncentred. Below it, x' beta keeps under six digits.
_RESOLVED = 1e-10


class Group(NamedTuple):
    """The columns that are functions of one set of variables: x and x^2, say, or x:y."""

    variables: frozenset[Any]
    discrete: bool
    columns: list[int]


def sizes(design: Array) -> Array:
    """Each column's root mean square, or 1 if it is zero."""
    found = np.sqrt(np.mean(design**2, axis=0))
    return np.where(found > 0, found, 1.0)


def level(design: Array, intercept: Array) -> Array:
    """Coefficients for a field of 1. Without an intercept, indicators may still add up to one."""
    if intercept.any():
        return intercept / design[0, intercept]
    size = sizes(design)
    # Indicators first: covariates far from their origin are nearly constant too.
    for kept in (((design == 0) | (design == 1)).all(axis=0), size > 0):
        found = np.zeros(len(size))
        found[kept] = np.linalg.lstsq(design[:, kept] / size[kept], np.ones(len(design)))[0]
        found = np.where(np.abs(found) > _COLLINEAR, found, 0) / size
        if _is_one(design @ found):
            break
    return found


def _is_one(values: Array) -> bool:
    return bool(np.abs(values - 1).max() < _RESOLVED)


def column_by_column(design: Array, intercept: Array) -> Array:
    """The standardiser of fits in format 1, in which products depend on their factors' origins."""
    centre = design.mean(axis=0) * intercept.any() * ~intercept
    width = sizes(design - centre)
    width[((design == 0) | (design == 1)).all(axis=0)] = 1
    return (np.eye(len(width)) - np.outer(intercept, centre)) / width


def hierarchically(design: Array, intercept: Array, groups: list[Group]) -> Array:
    """Return A, such that the law of `design @ A @ N(0, I)` has no covariate's origin or unit.

    A shift of x adds multiples of 1 and y to x:y, and of 1 and x to x^2. So each group loses its
    regression on the groups of fewer variables, and is then whitened. A discrete group is scaled
    by its range instead, so that a rare category gets no wider a prior than a common one.
    """
    ones = level(design, intercept)
    ones = ones * _is_one(design @ ones)
    base = np.zeros(len(ones), bool)
    for group in groups:
        base[group.columns] = ones[group.columns].any()
    centre = design.mean(axis=0) * ones.any() * ~base
    work, transform = design - centre, np.eye(len(ones)) - np.outer(ones, centre)
    for group in sorted(groups, key=lambda group: len(group.variables)):
        own = group.columns
        # With too few rows, no regression is determined.
        determined = len(design) >= design.shape[1] and not base[own].any()
        lower = [i for other in groups if other.variables < group.variables for i in other.columns]
        if determined and not intercept[lower].all():
            slopes = np.linalg.lstsq(work[:, lower], work[:, own])[0]
            work[:, own] -= work[:, lower] @ slopes
            transform[:, own] -= transform[:, lower] @ slopes
        width = sizes(work[:, own])
        if group.discrete:
            width = np.where((span := np.ptp(work[:, own], axis=0)) > 0, span, width)
        work[:, own] /= width
        transform[:, own] /= width
        if determined and not group.discrete and len(own) > 1:
            upper = np.linalg.qr(work[:, own], mode="r") / np.sqrt(len(design))
            inverse = linalg.inv(upper * np.sign(upper.diagonal())[:, None])
            work[:, own], transform[:, own] = work[:, own] @ inverse, transform[:, own] @ inverse
    return transform


def dependent_columns(columns: Array, tolerance: float = _RESOLVED) -> Array:
    """A mask of the columns, (n, p), that take part in a linear dependence."""
    unit = columns / sizes(columns) / np.sqrt(len(columns))
    _, values, vectors = np.linalg.svd(np.linalg.qr(unit, mode="r"))
    return (np.abs(vectors[values < tolerance]) > 1e-3).any(axis=0)


def check_rank(
    formula: str, design: Array, terms: list[str], intercept: Array, groups: list[Group]
) -> None:
    """Name the terms of any linear dependence. With too few rows, the priors must decide."""
    if not np.isfinite(sizes(design)).all():
        raise ValueError(f"the formula {formula!r} has terms too large to square; rescale them")
    if len(design) < design.shape[1] or intercept.all():
        return
    kept = np.flatnonzero(~intercept)
    centred = design[:, kept] - design[:, kept].mean(axis=0) * intercept.any()
    spread, size = np.linalg.norm(centred, axis=0), np.linalg.norm(design[:, kept], axis=0)
    involved = spread <= _CONSTANT * size
    cause = "constant, and so collinear with the intercept"
    if not involved.any():
        involved, cause = dependent_columns(centred, _COLLINEAR), "collinear"
        # Powers of a covariate far from its origin only look alike.
        if involved.any() and not dependent_columns(design).any():
            standard = design @ hierarchically(design, intercept, groups)
            involved &= dependent_columns(standard, _COLLINEAR).any()
    if involved.any():
        names = ", ".join(repr(terms[i]) for i in kept[involved])
        hint = " Leave out one of them." if cause == "collinear" else " Leave them out."
        if re.search(r"\bc[crs]\(", names):
            hint = " A cr() or cc() spline needs constraints='center'."
        elif cause == "collinear" and (spread < 0.01 * size)[involved].any():
            hint = " Far from their origin, products need center(x) or poly(x, degree)."
        raise ValueError(f"in the formula {formula!r}, these terms are {cause}: {names}.{hint}")
