"""A fit in plain words: what varies, by how much and with what."""

import textwrap
from collections.abc import Iterator

import numpy as np

from nsgp.common.arguments import list_rows
from nsgp.likelihoods.parametric import has_taper
from nsgp.machine import notices
from nsgp.machine.threads import serial_blas
from nsgp.observation.columns import PREFIX
from nsgp.posterior.covariance import BoundGP
from nsgp.posterior.draws import Draws
from nsgp.predictive.terms import terms_of
from nsgp.processes.groups import Groups
from nsgp.processes.multiscale_terms import LASTING, STATIONS
from nsgp.spatial.matern import correlation
from nsgp.summary import processes
from nsgp.summary.field_text import FieldText, ResponseUnits
from nsgp.summary.wording import estimate, number, text_html
from nsgp.transforms.choices import BoxCox, SinhArcsinh, options_of
from nsgp.transforms.warp import Warp

_WIDTH, _INDENT = 100, "  "
_UNCORRELATED = 0.05  # the usual mark of the effective range
_NEAREST, _FURTHEST = 1e-30, 200.0  # in ranges: it lies between, whatever the smoothness
_ROUGH, _SMOOTH = 0.75, 1.5


class Description(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return text_html(self)


def describe(draws: Draws) -> Description:
    problem = draws.problem
    heading = f"{problem.spec.response!r} in {len(problem.y):,} rows. Brackets hold 95% intervals."
    # A warning about the altered rows would be taken for one about the user's own.
    with notices.recording(), np.errstate(all="ignore"), serial_blas:
        text, first = FieldText(draws), problem.covariance.processes[0]
        common = problem.roots if first.name is None else ("mean", "nugget")
        paragraphs = [heading, *_response(draws), *text.paragraphs(common)]
        paragraphs += [
            *_stations(draws),
            *_groups(draws),
            *_processes(draws, text),
            *_others(draws),
        ]
    return Description("\n".join(line for text in paragraphs for line in _wrapped(text)))


def _wrapped(paragraph: str) -> Iterator[str]:
    for i, part in enumerate(paragraph.split("\n")):
        text = _INDENT * bool(i) + part
        yield from textwrap.wrap(text, _WIDTH, subsequent_indent=_INDENT, break_on_hyphens=False)


def _processes(draws: Draws, text: FieldText) -> Iterator[str]:
    """A model's one process has its fields among the others. Each that is named has a section."""
    first, *_ = every = draws.problem.covariance.processes
    if first.name is None:
        yield _smoothness(draws, first)
        if first.axes.within:
            yield f"Replicates: each {processes.copies(first)} has its own copy of the process."
        return
    yield processes.share_text(draws, parts := processes.variances(draws))
    for gp, variance in zip(every, np.median(parts, axis=0), strict=False):
        own = [*text.paragraphs(gp.slots), *processes.covariate_text(draws, gp, variance)]
        yield "\n".join([processes.heading(gp), *own, _smoothness(draws, gp)])


def _response(draws: Draws) -> Iterator[str]:
    problem = draws.problem
    if (text := problem.observation.family_text()) is not None:
        for name in problem.observation.parameters:
            text += f", {name.removeprefix(PREFIX)} {estimate(draws.values[name])}"
        yield f"Family: {text}. {problem.observation.scale_text()}"
    if (warp := problem.observation.warp) is not None:
        yield f"Transform: {_transform(warp, draws)}"
    if (outliers := problem.observation.outliers) is not None:
        rows = list_rows(outliers, problem.data.table.index)
        yield f"Outliers: {outliers.sum():,} set aside, with no influence on the fit ({rows})."


def _transform(warp: Warp, draws: Draws) -> str:
    if warp.is_floor:
        limit = np.asarray(warp.curve(draws.values).limit, float)
        return f"none, but predictions are kept at or above {estimate(limit)}."
    kinds: dict[type, str] = {BoxCox: "Box-Cox", SinhArcsinh: "sinh-arcsinh"}
    parts = [kinds.get(type(warp.transform), str(warp.transform))]
    for name in warp.parameters:
        parts.append(f"{name.rpartition('.')[2]} {estimate(draws.values[name])}")
    for name, value in (warp.fixed | options_of(warp.transform)).items():
        if isinstance(value, bool | np.bool_):
            parts += [f"with {name.replace('_', ' ')}"] * bool(value)
        elif value is not None:
            parts.append(f"{'lower limit' if name == 'lower' else name} fixed at {value:g}")
    return (
        f"{', '.join(parts)}. The figures below are in the response's units, near its median. "
        "At other values of the response, the transform rescales the SD and the nugget."
    )


def _stations(draws: Draws) -> Iterator[str]:
    problem, parts = draws.problem, []
    for slot in ("mean", "nugget"):
        parameter = problem.layout.parameters.get(name := f"{slot}.scales")
        if parameter is not None and STATIONS in (labels := list(parameter.labels or ())):
            scales = draws.values[name][..., labels.index(STATIONS)]
            if slot == "mean":
                unit = np.exp(ResponseUnits(problem, draws.values).log_unit)
                parts.append(f"Their lasting effects have an SD of {estimate(unit * scales)}.")
            else:
                factor = estimate(np.exp(scales))
                parts.append(f"One SD of their nuggets is a factor of {factor}.")
        if parameter is not None and LASTING in (labels := list(parameter.labels or ())):
            unit = np.exp(ResponseUnits(problem, draws.values).log_unit)
            sd = estimate(unit * draws.values[name][..., labels.index(LASTING)])
            parts.append(f"A lasting field, which nearby ones share, has an SD of {sd}.")
    if parts:
        yield " ".join(["Stations:", *parts])


def _groups(draws: Draws) -> Iterator[str]:
    """The SD between the levels of each `Groups` term that has no slope."""
    unit = np.exp(ResponseUnits(draws.problem, draws.values).log_unit)
    for name, part in terms_of(draws.problem).items():
        node = part.node
        if isinstance(node.process, Groups) and node.process.slope is None and "|" in name:
            sd, levels = draws.values[node.names["sd"]], " and ".join(node.process.columns)
            if node.role.startswith("mean"):
                yield f"Levels of {levels}: their effects have an SD of {estimate(unit * sd)}."
            elif node.role.startswith(("sd", "nugget")):
                field, factor = node.role.partition(".")[0], estimate(np.exp(sd))
                field = "SD" if field == "sd" else field
                of = f" in {node.prefix[:-1]!r}" * bool(node.prefix)
                yield f"Levels of {levels}: one SD of their {field}s{of} is a factor of {factor}."


def _others(draws: Draws) -> Iterator[str]:
    """What no field shows: a likelihood's own numbers, and the structures."""
    own = draws.problem.own.parameters
    numbers = {name: x for name, x in draws.values.items() if name in own and x.ndim == 2}
    if parts := [f"{name} {estimate(x)}" for name, x in (numbers | draws.summaries).items()]:
        yield f"Also: {'; '.join(parts)}."


def _texture(nu: float) -> str:
    return "rough" if nu < _ROUGH else "fairly smooth" if nu < _SMOOTH else "smooth"


def _smoothness(draws: Draws, gp: BoundGP) -> str:
    from scipy import optimize

    nu = draws.values.get(gp.smoothness_name, np.array(gp.nu))
    middle = float(np.median(nu))
    least, most = map(_texture, np.quantile(nu, [0.025, 0.975]))
    word = f"is {least}" if least == most else f"may be anything from {least} to {most}"
    value = estimate(nu) if nu.ndim else f"fixed at {middle:g}"
    reach = optimize.brentq(lambda r: correlation(middle, r) - _UNCORRELATED, _NEAREST, _FURTHEST)
    sooner = ", or sooner where the likelihood tapers it" * has_taper(draws.problem.likelihood)
    return (
        f"Smoothness: {value}, which {word}. "
        f"Correlation falls to {_UNCORRELATED} at {number(reach, 2)} times the range{sooner}."
    )
