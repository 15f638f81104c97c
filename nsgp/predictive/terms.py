"""The terms of a model's fields, and the prediction of one of them alone."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nsgp.common.arguments import Array, seed_sequence, suggest
from nsgp.data.columns import column_names
from nsgp.data.datasets import is_raster
from nsgp.data.new_sites import in_model_terms, new_sites, with_first_row
from nsgp.data.sites import Sites, columns_read, frame_of, places_read, take
from nsgp.data.vectors import geometry_of
from nsgp.fields import Fields, SumFields
from nsgp.posterior.covariance import BoundGP
from nsgp.posterior.draws import Draws
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator, Node
from nsgp.predictive.coordinates import table_for
from nsgp.predictive.forecaster import Forecaster, Recipe, Unseen, drawn, unseen_in_sd
from nsgp.predictive.mixture import Mixture
from nsgp.predictive.new_columns import NewColumns
from nsgp.predictive.predict import kriging_for
from nsgp.predictive.prediction import Prediction
from nsgp.predictors.adaptive import AdaptiveKriging
from nsgp.processes.base import Values
from nsgp.processes.constant import Constant, Fixed
from nsgp.processes.linear import Linear, formula_terms
from nsgp.processes.sum import name_of
from nsgp.processes.term import Term

_DEFAULT_DRAWS = 1000
# For one process of a sum. Much of its variance is a level that only all the rows together show, so
# nearby rows seem to leave out little, and yet shift the map.
_TOLERANCE = 0.001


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
    """By name. Outside the mean, a name begins with its field's, and a constant has no terms.

    So does it in the mean, if a Gaussian process has the same name.
    """
    found: dict[str, FieldTerm] = {}
    for field in (node for root in problem.roots.values() for node in _scalar_fields(root)):
        if field.name == "mean" or not isinstance(field.process, Constant | Fixed):
            prefix = "" if field.name == "mean" else f"{field.name}."
            for name, node in (field.summands or {name_of(field.process): field}).items():
                found |= {prefix + key: x for key, x in _parts(name, node, problem.data.sites)}
    taken = problem.covariance.by_name
    return {"mean." * (name in taken) + name: part for name, part in found.items()}


def all_terms(problem: Problem) -> dict[str, FieldTerm | BoundGP]:
    """Those of the fields, and then the Gaussian processes that have names."""
    return {**terms_of(problem), **problem.covariance.by_name}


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


def _find(terms: Mapping[str, Any], name: Any) -> str:
    """Spaces do not count. Without a field's name it is the mean's term, or else the only one."""
    if not isinstance(name, str):
        raise TypeError(f"a term is named by text, one of {list(terms)}, not {name!r}")
    wanted, plain = "".join(name.split()), {each: "".join(each.split()) for each in terms}
    found = [name] if name in terms else [each for each, text in plain.items() if text == wanted]
    found = found or [each for each, text in plain.items() if f"mean.{text}" == wanted]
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


@dataclass(eq=False, kw_only=True)
class ProcessForecaster(Forecaster):
    """It kriges one Gaussian process alone, by leaving all else out at the new sites."""

    def new_fields(self, evaluator: Evaluator, values: Values) -> tuple[Fields, Unseen]:
        new, zero = evaluator.fields(values, "nugget"), np.zeros(len(evaluator.sites))
        new = replace(new, mean=zero)
        if isinstance(new, SumFields):
            processes = [
                own if gp.name == self.term else replace(own, inputs=own.inputs._replace(by=zero))
                for gp, own in zip(self.problem.covariance.processes, new.processes, strict=True)
            ]
            new = SumFields.of(zero, zero, processes)
        return new, {"mean": [], "sd": unseen_in_sd(evaluator, values, new), "nugget": []}


def predict_term(
    draws: Draws,
    name: str,
    table: Any,
    joint: bool,
    asked: int | None,
    seed: Any,
    predictor: Any = None,
) -> Prediction:
    """See `Fit.term`, where `asked` is `draws`."""
    problem, state = draws.problem, seed_sequence(seed).generate_state(4).tolist()
    part = (terms := all_terms(problem))[name := _find(terms, name)]
    table = table_for(problem.data, table)
    recipe: Recipe
    if isinstance(part, BoundGP):
        sites, complete, coords = _sites_of_process(problem, part, table)
        own, values = kriging_for(draws, predictor, joint, asked, len(sites), len(complete))
        if predictor is None and type(own) is AdaptiveKriging:
            own = AdaptiveKriging(min(own.tolerance, _TOLERANCE), own.neighbors)
        recipe = ProcessForecaster(
            problem, values, "process", joint, state, term=name, predictor=own
        )
    elif predictor is not None:
        raise ValueError(
            f"{name!r} is a term of a field, which is not kriged; leave out predictor="
        )
    else:
        values = draws.choose(draws.count(asked, _DEFAULT_DRAWS))
        with columns_read(row := take(problem.data.sites, [0])) as read:
            (evaluator := Evaluator({}, row)).field(part.node, values[0])
            evaluator.unseen(part.node, values[0])
        sites, complete, coords = _sites(problem, table, part.needed(read) | places_read(row), read)
        recipe = TermForecaster(problem, values, "process", joint, state, term=name, part=part)
    return Prediction(Mixture(recipe, sites, False, None), table, coords, complete, NewColumns({}))


def _sites_of_process(problem: Problem, gp: BoundGP, table: Any) -> tuple[Sites, Array, Any]:
    by, schema = gp.axes.by, problem.data.schema
    if by is not None and by not in column_names(in_model_terms(table, schema)[0]):
        raise ValueError(
            f"the table has no column {by!r}, which multiplies the process {gp.name!r}. "
            "To map the slope itself, give that column the value 1"
        )
    row, layout = take(problem.data.sites, [0]), problem.layout
    for slot in gp.slots:
        Evaluator({}, row).field(problem.roots[slot], layout.constrain(layout.initial()))
    needed = problem.covariates_of([*gp.slots, gp.by_key, gp.axes_key])
    needed |= set(gp.axes.names) | places_read(row)
    return _sites(problem, table, needed, problem.covariates_of(problem.covariates))


def _sites(
    problem: Problem, table: Any, needed: set[Any], read: set[Any]
) -> tuple[Sites, Array, Any]:
    """A table need not have the columns that a term does not depend on, so those get any value."""
    data, first = problem.data, problem.data.table.iloc[:1]
    # A map's own places are wanted in the result, so it must be able to give them.
    mapped = is_raster(table) or geometry_of(table) is not None
    spare = set(data.space.names) - needed - set(data.space.columns if mapped else ())
    sites, complete, coords = new_sites(table, data.schema, needed, first[list(spare)])
    frame = with_first_row(frame_of(sites), first[list(read - needed)])
    return Sites(frame, data.schema), complete, coords
