"""Named parameters as one vector u, on which the prior is standard normal."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from nsgp.common.arguments import Array, float_array, suggest
from nsgp.posterior.structures import checked_table, first_value, unpadded
from nsgp.priors import CorrelatedNormal, Normal, check_prior, constrain, pull_back, unconstrain
from nsgp.processes.base import Parameter, Values
from nsgp.processes.structure import Structure


class Layout:
    """Structures have no place in u. The values `held`, at first their initial ones, go with it."""

    def __init__(self, unknowns: Mapping[str, Parameter | Structure]) -> None:
        self.parameters = {name: x for name, x in unknowns.items() if not isinstance(x, Structure)}
        self.structures = {name: x for name, x in unknowns.items() if isinstance(x, Structure)}
        self.held = {name: first_value(x, name) for name, x in self.structures.items()}
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, parameter in self.parameters.items():
            shape = self.shapes[name] = np.zeros(parameter.shape).shape
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)
            prior = check_prior(parameter.prior, name)
            try:
                fits = np.shape(constrain(prior, np.zeros(shape))) == shape
            except ValueError:
                fits = False
            if not fits:
                raise ValueError(
                    f"the prior {prior!r} does not fit {name}, of shape {shape}; give the prior "
                    "numbers, or arrays of that shape"
                )

    def without(self, name: str | None) -> "Layout":
        """The layout that is left when the parameter `name`, if any, is integrated out."""
        return Layout({k: p for k, p in self.parameters.items() if k != name} | self.structures)

    def indices(self, names: Iterable[str]) -> Array:
        parts = [np.arange(self.slices[name].start, self.slices[name].stop) for name in names]
        return np.concatenate(parts) if parts else np.arange(0)

    def names_at(self, entries: Array) -> frozenset[str]:
        """The parameters that have any of these places."""
        chosen = np.isin(np.arange(self.size), entries)
        return frozenset(name for name, where in self.slices.items() if chosen[where].any())

    def entry_names(self) -> list[str]:
        names = []
        for name, shape in self.shapes.items():
            labels = self.parameters[name].labels
            if labels is None:
                labels = [", ".join(map(str, index)) for index in np.ndindex(shape)]
            names += [f"{name}[{label}]" if shape else name for label in labels]
        return names

    def summary_keys(self, name: str) -> list[str]:
        return list(self.structures[name].summary(unpadded(self.held[name])))

    def reported(self) -> "Layout":
        """The entries of a fit's summary: each structure is then the numbers that stand for it."""
        names = [f"{name}.{key}" for name in self.structures for key in self.summary_keys(name)]
        for name in set(names) & {*self.parameters, *self.structures}:
            raise ValueError(f"{name} names both an unknown and a structure's summary; rename one")
        extra = dict.fromkeys(names, Parameter(Normal()))
        return Layout(self.parameters | extra) if extra else self

    def _part(self, u: Array, name: str) -> Array:
        if u.ndim == 1 and len(self.shapes[name]) < 2:
            return u[self.slices[name] if self.shapes[name] else self.slices[name].start]
        return u[..., self.slices[name]].reshape(u.shape[:-1] + self.shapes[name])[()]

    def value(self, u: Array, name: str) -> Any:
        """One parameter's natural value; `u` may have leading axes."""
        return constrain(self.parameters[name].prior, self._part(u, name))

    def constrain(self, u: Array) -> dict[str, Any]:
        return {name: self.value(u, name) for name in self.parameters} | self.held

    def pull_back(self, u: Array, values: Values, cotangents: Values) -> Array:
        gradient = np.zeros(self.size)
        for name, where in self.slices.items():
            if name in cotangents:
                prior, part = self.parameters[name].prior, self._part(u, name)
                gradient[where] = pull_back(prior, part, values[name], cotangents[name]).ravel()
        return gradient

    def standardize(self, name: str, design: Any) -> Any:
        """Turn derivatives (n, size) in a parameter with a normal prior into ones in its u."""
        prior = self.parameters[name].prior
        if sparse.issparse(design) and not isinstance(prior, CorrelatedNormal):
            assert isinstance(prior, Normal)
            design, sds = sparse.csr_array(design), np.broadcast_to(prior.sd, self.shapes[name])
            entries = design.data * sds.ravel()[design.indices], design.indices, design.indptr
            return sparse.csr_array(entries, design.shape)
        design = design.toarray() if sparse.issparse(design) else design
        zero, count = np.zeros(self.shapes[name]), len(design)
        rows = np.reshape(design, (count, *zero.shape))
        return pull_back(prior, zero, zero, rows).reshape(count, -1)

    def check_values(self, values: Values) -> dict[str, Any]:
        """Return some parameters' natural values as arrays of the right shapes."""
        checked = {}
        for name, value in values.items():
            if name in self.structures:
                checked[name] = checked_table(self.structures[name], value, name)
                continue
            if name not in self.shapes:
                advice = suggest(name, [*self.shapes, *self.structures])
                raise ValueError(f"there is no parameter {name!r}. {advice}")
            shape = self.shapes[name]
            given = np.broadcast_to(value, shape) if np.ndim(value) == 0 else value
            checked[name] = float_array(given, name, shape)[()]
        return checked

    def unconstrain(self, values: Values) -> Array:
        """The inverse of `constrain`: not finite outside a prior's support, 0 where not given."""
        u = np.zeros(self.size)
        given = {name: value for name, value in values.items() if name not in self.structures}
        with np.errstate(all="ignore"):
            for name, value in self.check_values(given).items():
                u[self.slices[name]] = np.ravel(unconstrain(self.parameters[name].prior, value))
        return u

    def initial(self) -> Array:
        given = {name: p.initial for name, p in self.parameters.items() if p.initial is not None}
        u = self.unconstrain(given)
        return np.where(np.isfinite(u), np.clip(u, -30, 30), 0.0)

    def scales(self) -> Array:
        """For each entry, a change in u that matters to the field, at most the prior's width."""
        u, scales = self.initial(), np.ones(self.size)
        values = self.constrain(u)
        for name, parameter in self.parameters.items():
            if parameter.scale is not None:
                slope = self.pull_back(u, values, {name: np.ones(self.shapes[name])})
                wanted = np.broadcast_to(parameter.scale, self.shapes[name]).ravel()
                scales[self.slices[name]] = wanted / np.maximum(slope[self.slices[name]], wanted)
        return scales


def as_slice(indices: Array) -> slice | Array:
    """The same places as a slice, if they are consecutive: it selects without copying."""
    consecutive = len(indices) and np.array_equal(indices, indices[0] + np.arange(len(indices)))
    return slice(indices[0], indices[-1] + 1) if consecutive else indices
