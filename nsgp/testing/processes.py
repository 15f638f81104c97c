"""Conformance of a `ParameterProcess`."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.common.component import defined_together
from nsgp.data.sites import Sites, take
from nsgp.fields import SLOTS
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator, Node
from nsgp.processes.base import ParameterProcess, Values
from nsgp.registry import resolve
from nsgp.testing.common import copies, problem_with, random_values, require, require_close, slope
from nsgp.testing.structures import check_structures


def check_process(
    process: ParameterProcess | str,
    table: Any = None,
    *,
    response: str = "z",
    coords: Sequence[str] = ("x", "y"),
    slots: Sequence[str] | None = None,
) -> None:
    """Check shapes, agreement between training and new sites, derivatives and serialisation.

    Any `Structure` gets `check_structure`, in the first slot.

    Args:
        process: The process, or its registered name.
        table: Data with any covariates it needs. By default 40 rows of `x`, `y`, `t`,
            `elevation` and `z`, each between 0 and 1.
        response: The response's column.
        coords: The coordinates' columns.
        slots: Where to try it. By default all four, or the anisotropy for a matrix process.
    """
    process, rng = resolve(ParameterProcess, process, "process"), np.random.default_rng(0)
    if table is None:
        table = pd.DataFrame(rng.uniform(size=(40, 5)), columns=["x", "y", "t", "elevation", "z"])

    for slot in (slots := slots or (["anisotropy"] if process.matrix else SLOTS)):
        problem = problem_with(process, slot, table, response, coords)
        layout, sites, root = problem.layout, problem.data.sites, problem.roots[slot]
        values, evaluator = random_values(layout, rng), Evaluator(problem.roots, sites)
        for node in root.walk():
            inputs = evaluator.inputs(node, values, values)
            _check_node(node, inputs, sites, rng)
            _check_claims(node, problem, inputs, rng)
        field = evaluator.field(root, values)
        for rows in (rng.permutation(len(sites))[: len(sites) // 3 + 1], [0], [1, 1]):
            found = Evaluator(problem.roots, take(sites, rows)).field(root, values)
            message = f"{process!r} gives a site one value in training and another in prediction"
            require_close(found, field[rows], message, 1e-7)
        for twin in copies(process):
            other = problem_with(twin, slot, table, response, coords)
            found = Evaluator(other.roots, other.data.sites).field(other.roots[slot], values)
            require_close(found, field, f"{process!r} changes when rebuilt from its arguments")
        if slot == slots[0]:
            check_structures(problem)


def _check_node(node: Node, inputs: Values, sites: Sites, rng: np.random.Generator) -> None:
    process, before = node.process, copy.deepcopy(inputs)
    field = np.array(process.evaluate(inputs, sites))
    require(np.isfinite(field).all(), f"{process!r} gives values that are not finite")
    for key, value in before.items():
        require_close(inputs[key], value, f"{process!r} changes its input {key!r}", 0)
    require_close(process.evaluate(inputs, sites), field, f"{process!r} is not repeatable", 0)
    cotangent = rng.standard_normal(field.shape)
    if process.matrix:
        require_close(field, field.swapaxes(1, 2), f"{process!r} is not symmetric")
        require(np.linalg.eigvalsh(field).min() > 0, f"{process!r} is not positive definite")
        cotangent += cotangent.swapaxes(1, 2)
    derivatives = process.vjp(inputs, sites, cotangent) if node.analytic else {}
    continuous = {key: value for key, value in inputs.items() if key not in node.structures}
    for key, value in continuous.items() if node.analytic else ():
        require(key in derivatives, f"the vjp of {process!r} leaves out {key!r}")
        require(
            np.shape(derivatives[key]) == np.shape(value), f"the vjp of {key!r} has the wrong shape"
        )
        direction = rng.standard_normal(np.shape(value)) * np.minimum(np.abs(value), 1)

        def moved(t: float, key: str = key, direction: Array = direction) -> float:
            changed = {**inputs, key: inputs[key] + t * direction}
            return float(np.vdot(cotangent, process.evaluate(changed, sites)))

        message = f"the vjp of {process!r} disagrees with finite differences in {key!r}"
        require_close(np.vdot(derivatives[key], direction), slope(moved, 1e-3), message, 1e-4)


def _check_claims(node: Node, problem: Problem, inputs: Values, rng: np.random.Generator) -> None:
    """The promises that let inference take short cuts."""
    process, sites = node.process, problem.data.sites
    field = process.evaluate(inputs, sites)
    if process.isotropic:
        round_ = field[:, :1, :1] * np.eye(field.shape[1])
        require_close(field, round_, f"{process!r} is not isotropic, as it claims")
    if (
        defined_together(process, "evaluate", "linear")
        and (design := process.linear(sites)) is not None
    ):
        require(len(inputs) == 1, f"{process!r} has a linear method but several parameters")
        found = design @ np.ravel(*inputs.values())
        require_close(found, field, f"the linear method of {process!r} disagrees with evaluate")
    latent = [key for key, name in node.names.items() if name in node.latent]
    for key, name in node.names.items():
        if problem.layout.parameters[name].mirrored:
            options = [{each: -inputs[each] for each in keys} for keys in ([key], [key, *latent])]
            fields = [process.evaluate({**inputs, **option}, sites) for option in options]
            found = min(fields, key=lambda other: np.abs(other - field).max())
            require_close(found, field, f"{name} is not mirrored, as it claims")
    for key in latent:
        step, name = rng.standard_normal(np.shape(inputs[key])), node.names[key]
        found = np.ravel(process.evaluate({**inputs, key: inputs[key] + step}, sites) - field)
        owner = (
            type(process) if defined_together(process, "evaluate", "basis") else ParameterProcess
        )
        expected = owner.basis(process, inputs, sites, key) @ step.ravel()
        require_close(found, expected, f"the field is not linear in the latent {name}", 1e-6)
        if defined_together(process, "evaluate", "sparse_basis"):
            expected = process.sparse_basis(inputs, sites, key) @ step.ravel()
            require_close(found, expected, f"the sparse_basis of {name} is wrong", 1e-6)
        if (claim := problem.layout.parameters[name].scaled_by) is not None:
            scales, factors = claim[0], rng.uniform(1, 2, np.shape(inputs[claim[0]]))
            weights = inputs[key] / np.ravel(factors)[np.asarray(claim[1])].reshape(step.shape)
            traded = {**inputs, scales: inputs[scales] * factors, key: weights}
            message = f"{name} is not scaled by {scales}, as it claims"
            require_close(process.evaluate(traded, sites), field, message)
    if defined_together(process, "evaluate", "identify"):
        _check_identify(node, problem, inputs, rng)


def _check_identify(node: Node, problem: Problem, inputs: Values, rng: np.random.Generator) -> None:
    process, layout, shape = node.process, problem.layout, (2, 10)
    u = layout.initial() + layout.scales() * rng.standard_normal((*shape, layout.size))
    draws = node.own(layout.constrain(u))
    settled = process.identify(copy.deepcopy(draws))
    for place in np.ndindex(shape):
        before, after = (
            process.evaluate(
                {**inputs, **{key: each[key][place] for key in draws}}, problem.data.sites
            )
            for each in (draws, settled)
        )
        require_close(after, before, f"the identify method of {process!r} changes the field")
