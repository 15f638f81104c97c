"""Conversion to ArviZ."""

from collections.abc import Mapping
from typing import Any

from nsgp.checks import Array
from nsgp.inference.problem import Problem

_ARVIZ_NAMES = {"acceptance": "acceptance_rate", "steps": "n_steps"}


def to_arviz(
    problem: Problem,
    draws: Mapping[str, Array],
    stats: Mapping[str, Array],
    walkers: int,
    approximate: bool,
) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from error

    def first_walker(values: Array) -> Array:
        return values[:, : values.shape[1] // walkers]

    groups: dict[str, Any] = {
        "posterior": {name: first_walker(values) for name, values in draws.items()},
        "observed_data": {str(problem.spec.response): problem.z},
    }
    if stats:
        groups["sample_stats"] = {
            _ARVIZ_NAMES.get(name, name): first_walker(x > 0 if name.startswith("diverging") else x)
            for name, x in stats.items()
        }
    labelled = {
        name: list(parameter.labels)
        for name, parameter in problem.layout.parameters.items()
        if parameter.labels is not None and draws[name].ndim == 3
    }
    options: dict[str, Any] = {
        "coords": {f"{name}_term": labels for name, labels in labelled.items()},
        "dims": {name: [f"{name}_term"] for name in labelled},
    }
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(**groups, **options)
    else:
        data = arviz.from_dict(groups, **options)
    method = "Laplace approximation" if approximate else "MCMC"
    data.posterior.attrs.update(inference_library="nsgp", method=method)
    return data
