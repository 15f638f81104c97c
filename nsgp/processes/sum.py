"""Sums of scalar processes."""

import copy
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from nsgp.common.arguments import Array
from nsgp.common.component import overrides
from nsgp.data.sites import Sites, design_of
from nsgp.data.standardize import dependent_columns
from nsgp.processes.base import Context, ParameterProcess, Summand, Values
from nsgp.processes.constant import Constant, Fixed
from nsgp.processes.groups import Groups
from nsgp.processes.linear import Linear
from nsgp.processes.offset import Offset
from nsgp.processes.term import Term

Known = Fixed | Offset  # the terms that have no parameter
_RESERVED = re.compile(r"[/\[\]\x00-\x1f]")  # in the names of files' arrays, and of entries


def name_of(process: ParameterProcess) -> str:
    """What `Fit.terms` calls a process."""
    if isinstance(process, Term):
        return process.name() if callable(process.name) else str(process.name)
    if isinstance(process, Known):
        return f"{'offset' if isinstance(process, Offset) else 'Fixed'}({process.value})"
    return type(process).__name__


class Sum(ParameterProcess):
    """`field(s) = first(s) + second(s) + ...`, on the real (link) scale. `a + b` makes one.

    One term gives the field's level: the first `Constant` or `Linear` with an intercept; or else
    a `Fixed`; or else the first that is neither linear nor an offset. Its prior is centred on the
    field's typical value, less the average of any known terms. The others leave out their
    intercept, or the constant that they would have by default. A plugin's is centred on zero.

    A term's parameters are reported as "FIELD.TERM.KEY", such as "mean.s(depth).sd". The first
    `Linear` keeps "FIELD.coefficients", as if it stood alone.

    Args:
        terms: Scalar processes.
    """

    exact_hints = unimodal = True

    def __init__(self, *terms: ParameterProcess) -> None:
        for term in terms or [None]:
            if isinstance(term, type):
                raise TypeError(f"{term.__name__} is a class; add {term.__name__}(...) instead")
            if not isinstance(term, ParameterProcess) or term.matrix:
                raise TypeError(
                    f"only scalar processes add up, not {term!r}. Use nsgp.Offset for a known "
                    "term, and put a sum inside a matrix process, as in nsgp.MatrixLog(a + b)"
                )
        self.terms = terms

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms)) if type(self) is Sum else super().__repr__()

    def parameters(self, context: Context) -> Mapping[str, Summand]:
        terms = summands(self)
        holder = self._holder(terms, context.sites) if context.holds_level else None
        centre = context.center - sum(_average(x, context) for x in terms if isinstance(x, Known))
        linear = next((i for i, term in enumerate(terms) if isinstance(term, Linear)), None)
        children: dict[str, Summand] = {}
        for i, term in enumerate(terms):
            name, taken = name_of(term), [name_of(other) for other in terms[:i]]
            name += f" {taken.count(name) + 1}" * (name in taken)
            key = _RESERVED.sub("_", name)
            key += f" {i + 1}" * (key in children)
            shared = {"coefficients": "coefficients"} if i == linear else {}
            own = centre if i == holder else 0.0
            children[key] = Summand(
                term, own, context.spread, context.link, shared, name, i == holder
            )
        _refuse_repeats(children, context)
        return children

    def _holder(self, terms: Sequence[ParameterProcess], sites: Sites) -> int | None:
        """The place of the term that gives the level."""
        explicit = (i for i, term in enumerate(terms) if _has_intercept(term, sites))
        fixed = (i for i, term in enumerate(terms) if isinstance(term, Fixed))
        return next(itertools.chain(explicit, fixed, map(terms.index, _candidates(self))), None)

    def evaluate(self, values: Values, sites: Sites) -> Array:
        return sum(values.values(), np.zeros(len(sites)))

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        return dict.fromkeys(values, cotangent)


def summands(process: Any) -> list[Any]:
    """The terms of a sum and of any sums within it. Anything else is its own only term."""
    if not isinstance(process, Sum):
        return [process]
    return [each for term in process.terms for each in summands(term)]


def _candidates(total: Sum) -> Iterator[ParameterProcess]:
    """The terms that may take on a constant. A formula says for itself whether it has one."""
    for term in total.terms if type(total) is Sum else ():
        if isinstance(term, Sum):
            yield from _candidates(term)
        elif not isinstance(term, Offset | Linear):
            yield term


def _has_intercept(term: ParameterProcess, sites: Sites) -> bool:
    if isinstance(term, Linear):
        design = design_of(sites, term.formula)
        return bool(np.allclose(design.training @ design.level, 1, rtol=0, atol=1e-9))
    return isinstance(term, Constant)


def _average(known: ParameterProcess, context: Context) -> float:
    (known := copy.deepcopy(known)).parameters(context)
    field = known.evaluate({}, context.sites)
    return float(field[finite].mean()) if (finite := np.isfinite(field)).any() else 0.0


def _refuse_repeats(children: Mapping[str, Summand], context: Context) -> None:
    """No data could tell apart two equal terms, or collinear parts that are not shrunk."""
    shown = [repr(child.process) for child in children.values()]
    for child, text in zip(children.values(), shown, strict=True):
        if shown.count(text) > 1 and " array>" not in text:  # a large array is shown by its shape
            raise ValueError(f"in {context.name}, {child.name} is given twice; leave one out")
    groupings: dict[tuple[str | None, bytes], str] = {}
    for child in children.values():
        if type(term := child.process) is Groups:
            rows = term.slope, term.keys(context.sites).factorize()[0].tobytes()
            if (other := groupings.setdefault(rows, child.name)) != child.name:
                raise ValueError(
                    f"in {context.name}, {other} and {child.name} group the rows alike. "
                    "Leave one out"
                )
    parts = [x for key, child in children.items() for x in _unshrunk(key, child, context)]
    comparable = len(context.sites) >= len(parts) > 1
    if comparable and (found := dependent_columns(np.transpose([x for _, x in parts]))).any():
        names = [name for name, _ in itertools.compress(parts, found)]
        shown = [name for name in names if name != "Intercept" or len(names) < 3]
        raise ValueError(
            f"in {context.name}, these repeat each other: {', '.join(shown)}. Leave one out"
        )


def _unshrunk(key: str, child: Summand, context: Context) -> Iterator[tuple[str, Array]]:
    """The named columns of a term whose coefficients have no learnt scale."""
    term, sites = child.process, context.sites
    if isinstance(term, Linear):
        design = design_of(sites, term.formula)
        kept = ~design.intercept | child.holds_level
        yield from itertools.compress(zip(design.terms, design.training.T, strict=True), kept)
    elif isinstance(term, Constant) or (child.holds_level and isinstance(term, Term)):
        yield "the constant", np.ones(len(sites))
    if isinstance(term, Term) and overrides(term, Term, "line"):
        (term := copy.deepcopy(term)).construct(context.of_child(key, child))
        if (line := term.line(sites)) is not None:
            yield f"the line within {child.name}", line
