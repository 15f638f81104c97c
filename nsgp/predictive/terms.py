"""The terms of a model's fields, and the prediction of one of them alone."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nsgp.common.arguments import Array, seed_sequence, suggest
from nsgp.data.columns import as_frame, column_names
from nsgp.data.datasets import is_raster
from nsgp.data.new_sites import new_sites
from nsgp.data.sites import Sites, columns_read, frame_of, place_was_read, take
from nsgp.data.vectors import geometry_of
from nsgp.posterior.draws import Draws
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator, Node
from nsgp.predictive.coordinates import table_for
from nsgp.predictive.forecaster import Recipe, drawn
from nsgp.predictive.mixture import Mixture
from nsgp.predictive.new_columns import NewColumns
from nsgp.predictive.prediction import Prediction
from nsgp.processes.base import Values
from nsgp.processes.constant import Constant, Fixed
from nsgp.processes.linear import Linear, formula_terms
from nsgp.processes.sum import name_of
from nsgp.processes.term import Term

_DEFAULT_DRAWS = 1000


@dataclass(eq=False)
class FieldTerm:
    """One process within a field."""

    node: Node

    def field(self, evaluator: Evaluator, values: Values) -> Array:
        return evaluator.field(self.node, values)

    def unseen(self, evaluator: Evaluator, values: Values) -> list[tuple[Array, Array]]:
        return evaluator.unseen(self.node, values)

    def needed(self, read: set[Any]) -> set[Any]:
        """Those of the columns that its process reads on which it depends."""
        return read


@dataclass(eq=False)
class _FormulaTerm(FieldTerm):
    """Some `columns` of a linear formula's design, which are functions of the table's `reads`."""

    columns: list[int]
    reads: frozenset[Any]

    def field(self, evaluator: Evaluator, values: Values) -> Array:
        design = self.node.process.linear(evaluator.sites)
        assert design is not None
        return design[:, self.columns] @ values[self.node.depends[0]][self.columns]

    def needed(self, read: set[Any]) -> set[Any]:
        return set(self.reads)


class _WithoutConstant(FieldTerm):
    """A `Term` that gives its field's level, less that level."""

    def field(self, evaluator: Evaluator, values: Values) -> Array:
        return super().field(evaluator, values) - values[self.node.names["constant"]]


class _Constant(FieldTerm):
    """That level."""

    def field(self, evaluator: Evaluator, values: Values) -> Array:
        return np.full(len(evaluator.sites), values[self.node.names["constant"]])

    def unseen(self, evaluator: Evaluator, values: Values) -> list[tuple[Array, Array]]:
        return []

    def needed(self, read: set[Any]) -> set[Any]:
        return set()


def terms_of(problem: Problem) -> dict[str, FieldTerm]:
    """By name. Outside the mean, a name begins with its field's, and a constant has no terms."""
    found: dict[str, FieldTerm] = {}
    for field in (node for root in problem.roots.values() for node in _scalar_fields(root)):
        if field.name == "mean" or not isinstance(field.process, Constant | Fixed):
            prefix = "" if field.name == "mean" else f"{field.name}."
            for name, node in (field.summands or {name_of(field.process): field}).items():
                found |= {prefix + key: x for key, x in _parts(name, node, problem.data.sites)}
    return found


def _parts(name: str, node: Node, sites: Sites) -> Iterator[tuple[str, FieldTerm]]:
    if type(node.process) is Linear:
        for key, (columns, reads) in formula_terms(node.process, sites).items():
            yield key, _FormulaTerm(node, columns, reads)
    elif isinstance(node.process, Term) and "constant" in node.names:
        yield from {"Intercept": _Constant(node), name: _WithoutConstant(node)}.items()
    else:
        yield name, FieldTerm(node)


def _scalar_fields(node: Node) -> Iterator[Node]:
    if not node.process.matrix:
        yield node
    for child in node.children.values() if node.process.matrix else ():
        yield from _scalar_fields(child)


def _find(terms: Mapping[str, FieldTerm], name: Any) -> str:
    """Spaces do not count. Without a field's name it is the mean's term, or else the only one."""
    if not isinstance(name, str):
        raise TypeError(f"a term is named by text, one of {list(terms)}, not {name!r}")
    wanted, plain = "".join(name.split()), {each: "".join(each.split()) for each in terms}
    found = [each for each, text in plain.items() if text == wanted.removeprefix("mean.")]
    found = found or [each for each, text in plain.items() if text.endswith(f".{wanted}")]
    if len(found) > 1:
        raise ValueError(f"several fields have the term {name!r}; name one of {found}")
    if not found:
        raise ValueError(f"the model has no term {name!r}. {suggest(name, terms)}")
    return found[0]


@dataclass(eq=False, kw_only=True)
class TermForecaster(Recipe):
    """Under each draw a term is known, but for any effects that have no weight."""

    part: FieldTerm

    def components(self, sites: Sites, tile: int) -> Iterator[tuple[Array, ...]]:
        evaluator, rng = Evaluator({}, sites, 1), np.random.default_rng([*self.seed, tile])
        for values in self.values:
            field, unseen = self.part.field(evaluator, values), self.part.unseen(evaluator, values)
            if self.joint:
                yield (field + drawn(unseen, rng),)
            else:
                yield field, sum((spread**2 for spread, _ in unseen), np.zeros(len(field)))


def predict_term(
    draws: Draws, name: str, table: Any, joint: bool, asked: int | None, seed: Any
) -> Prediction:
    """See `Fit.term`, where `asked` is `draws`."""
    problem = draws.problem
    part = (terms := terms_of(problem))[name := _find(terms, name)]
    values = draws.choose(draws.count(asked, _DEFAULT_DRAWS))
    with columns_read(row := take(problem.data.sites, [0])) as read:
        (evaluator := Evaluator({}, row)).field(part.node, values[0])
        evaluator.unseen(part.node, values[0])
    needed = part.needed(read)
    given = table = table_for(problem.data, table)
    # A table need not have columns on which the term does not depend, so those get any value.
    lacking = set[Any]()
    if not place_was_read(row) and not is_raster(table) and geometry_of(table) is None:
        lacking = set(problem.data.space.names) - needed - set(column_names(as_frame(table)))
        table = _with_first_row(as_frame(table), problem, lacking)
    sites, complete, coords = new_sites(table, problem.data.schema, needed)
    sites = Sites(_with_first_row(frame_of(sites), problem, read - needed), problem.data.schema)
    coords = coords.assign(**dict.fromkeys(lacking, np.nan))
    state = seed_sequence(seed).generate_state(4).tolist()
    recipe = TermForecaster(problem, values, "process", joint, state, term=name, part=part)
    return Prediction(Mixture(recipe, sites, False, None), given, coords, complete, NewColumns({}))


def _with_first_row(frame: Any, problem: Problem, names: set[Any]) -> Any:
    """The table, with any of these columns that it lacks as in the first training row."""
    frame = frame.copy(deep=False)
    for name in names - set(column_names(frame)):
        frame[name] = problem.data.table[name].array.take(np.zeros(len(frame), int))
    return frame
