"""Assertions and small problems for the conformance checks."""

from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from nsgp import registry
from nsgp.common.arguments import Array
from nsgp.common.component import call_arguments
from nsgp.errors import PluginError
from nsgp.fields import SLOTS, Fields
from nsgp.posterior.layout import Layout
from nsgp.posterior.problem import Problem, Provenance, Specification
from nsgp.posterior.structures import checked_table
from nsgp.storage import codec

# Standard errors. A correct class fails one comparison in about a million.
LIMIT = 5.0


def problem_with(
    part: Any, role: str, table: Any, response: str, coords: Any, nu: float = 0.5
) -> Problem:
    """A model with `part` in one role: a slot, or "likelihood". The other fields are constant."""
    parts = {**dict.fromkeys(SLOTS, "constant"), "likelihood": None, role: part}
    spec = Specification(
        response, coords, smoothness=nu, geometry="euclidean", axis_scale=None, **parts
    )
    try:
        return Problem(table, spec, Provenance())
    except (ValueError, TypeError, KeyError, NotImplementedError) as error:
        raise AssertionError(f"{part!r} fails as the {role}: {error}") from error


def require(condition: Any, message: str) -> None:
    if not condition:
        raise AssertionError(message)


def require_close(found: Any, expected: Any, message: str, tolerance: float = 1e-8) -> None:
    found, expected = np.asarray(found), np.asarray(expected)
    require(found.shape == expected.shape, f"{message}: shape {found.shape}, not {expected.shape}")
    error = np.abs(found - expected).max(initial=0)
    require(
        error <= tolerance * (1 + np.abs(expected).max(initial=0)), f"{message}: off by {error:.3g}"
    )


def require_mean(samples: Array, expected: Any, message: str) -> None:
    """For independent samples along the first axis."""
    error = np.abs(samples.mean(axis=0) - expected)
    standard = samples.std(axis=0) / np.sqrt(len(samples)) + 1e-9
    worst = np.max(error / standard)
    require(worst < LIMIT, f"{message}: off by {worst:.1f} standard errors")


def slope(function: Callable[[float], Any], step: float = 1e-4) -> Any:
    """A fourth-order central difference at zero."""
    near, far = function(step) - function(-step), function(2 * step) - function(-2 * step)
    return (8 * near - far) / (12 * step)


def stored(value: Any, what: str) -> Any:
    """The value after a trip through a file's encoding."""
    try:
        return codec.decode({name: array.copy() for name, array in codec.encode(value).items()})
    except (TypeError, PluginError) as error:
        raise AssertionError(f"{what} cannot be saved: {error}") from error


def copies(component: Any) -> list[Any]:
    """The component as a worker and as a saved file would rebuild it."""
    try:
        sent = cloudpickle.loads(cloudpickle.dumps(component))
    except Exception as error:
        raise AssertionError(
            f"{component!r} cannot be sent to a worker: {error}. Keep open files, locks and the "
            "like out of its attributes"
        ) from error
    try:
        registry.name_of(type(component))
    except PluginError:
        args, kwargs = stored(call_arguments(component), f"the arguments of {component!r}")
        return [sent, type(component)(*args, **kwargs)]
    return [sent, stored(component, repr(component))]


def random_values(layout: Layout, rng: np.random.Generator) -> dict[str, Array]:
    """Values near the initial ones. A structure gets the longest of ten draws, to try more code."""
    u = layout.initial() + 0.5 * layout.scales() * rng.standard_normal(layout.size)
    try:
        return layout.constrain(u) | {
            name: max(
                (checked_table(x, x.draw(rng), f"a draw of {name}") for _ in range(10)), key=len
            )
            for name, x in layout.structures.items()
        }
    except ValueError as error:
        raise AssertionError(str(error)) from error


def random_sites(n: int, d: int, rng: np.random.Generator) -> tuple[Array, Fields]:
    root = 0.15 * rng.standard_normal((n, d, d))
    anisotropy = root @ root.swapaxes(1, 2) + 0.2 * np.eye(d)
    sd, nugget = rng.uniform(0.8, 1.3, n), rng.uniform(0.3, 0.5, n)
    return rng.uniform(size=(n, d)), Fields(rng.standard_normal(n), sd, nugget, anisotropy)
