"""Warnings that a part of a model does not do what its user probably expects."""

from nsgp.data.sites import value_of
from nsgp.errors import DataWarning, warn
from nsgp.posterior.problem import Problem
from nsgp.processes.groups import Groups
from nsgp.processes.offset import Offset

_FAR_FROM_ZERO = 15  # SDs of a slope's covariate, as years and temperatures in kelvin are


def notice_uncentred_slopes(problem: Problem) -> None:
    for term in (node.process for node in problem.nodes()):
        if not isinstance(term, Groups) or term.slope is None:
            continue
        covariate = value_of(problem.data.sites, term.slope)
        if 0 < _FAR_FROM_ZERO * covariate.std() < abs(centre := covariate.mean()):
            warn(
                f"In {term.name()}, the levels' lines all meet where {term.slope!r} is zero, which "
                f"is far from its values, so their slopes can hardly differ. Centre it, as in "
                f"I({term.slope} {'-+'[int(centre < 0)]} {abs(centre):.4g}).",
                DataWarning,
            )


def notice_transform(problem: Problem) -> None:
    if (warp := problem.observation.warp) is None:
        return
    response, transform = problem.spec.response, warp.transform
    if not isinstance(transform, str):
        terms = (node.process for node in problem.roots["mean"].walk())
        if not warp.is_floor and any(isinstance(term, Offset) for term in terms):
            warn(
                f"The offset is added to the transformed {response!r}, which {transform!r} "
                "rescales, so the response will not follow it in proportion. For a rate, use "
                "transform='log'; otherwise make the offset a covariate.",
                DataWarning,
            )
    elif shift := warp.fixed["shift"]:
        warn(
            f"The response {response!r} has values that {transform} cannot take, so the model "
            f"is for {transform}({response} + {shift:.4g}). To choose the shift, use "
            f"nsgp.BoxCox(power={0 if transform == 'log' else 0.5}, shift=...)."
            + " A censored row's response must be its limit, not 0."
            * (problem.spec.family is not None),
            DataWarning,
        )
