"""The base class of a parameter process, and what it declares."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nsgp.common.arguments import Array, whole_number
from nsgp.common.component import Component, defined_together
from nsgp.data.sites import Sites, unlocate
from nsgp.priors import Prior
from nsgp.processes.bounds import Bounds
from nsgp.processes.structure import Structure
from nsgp.spatial.clusters import kmeans
from nsgp.spatial.coordinates import box_diagonal

Values = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Parameter:
    """An unknown of a process, of a `ParametricLikelihood` or of a family.

    Attributes:
        prior: Its prior, entry by entry.
        shape: Its shape; by default (), for a number.
        initial: Where the search for the mode starts: a natural value, as a number or an array of
            that shape. By default, the prior's median.
        scale: A change that would alter the field noticeably, in the same form. By default, the
            prior's width.
        labels: A name for each entry, for summaries. By default, its place.
        locations: Where each entry acts, (size, d) as `Sites.scaled`, for `Model.spatial_blocks`.
        latent: Marks weights with a `Normal` prior, in which the field is linear once the process's
            other parameters are given. They are integrated out in finding the mode. See
            `ParameterProcess.exact_hints`.
        mirrored: Marks a parameter whose sign makes no difference to the field, or none if the
            process's latent weights change sign with it.
        scaled_by: For latent weights: the name of a positive parameter, and one of its places for
            each weight. It claims that the two act only through their products. That makes a fit
            faster. The search starts with every such scale at zero, and again with any whose
            `initial` is above its prior's median.
    """

    prior: Prior
    shape: int | tuple[int, ...] = ()
    _: KW_ONLY
    initial: ArrayLike | None = None
    scale: ArrayLike | None = None
    labels: Sequence[str] | None = None
    locations: Array | None = None
    latent: bool = False
    mirrored: bool = False
    scaled_by: tuple[str, Sequence[int]] | None = None


@dataclass(frozen=True, eq=False)
class Child:
    """A scalar process inside another, whose field, (n,), arrives among the parent's `values`.

    Attributes:
        process: The process, or its registered name.
        center: A typical value of its field, on the real scale; the child's `Context.center`.
        spread: How far from that its field may plausibly be; the child's `Context.spread`.
        link: The scale on which `Constant` and `Fixed` speak. For a real field f, "identity" is f,
            "log" is `exp(f)` and "angle" is `(pi / 2) / (1 + exp(-f))`. The parent still receives
            the real field and applies the link itself.
        shared: Maps its parameters' names to names in the parent that siblings also use. By default
            none is shared.
    """

    process: "ParameterProcess | str"
    center: float = 0.0
    spread: float = 1.0
    link: str = "identity"
    shared: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Summand(Child):
    """A child that is a term of a sum. `name` is its name in `Fit.terms`."""

    name: str = ""
    holds_level: bool = False


@dataclass(frozen=True, eq=False)
class Context:
    """What a process is told about its place in a model, so that priors can follow the data.

    Attributes:
        name: The field's name, such as "sd" or "anisotropy.angle". It leaves out the name of any
            `GP` that the field belongs to.
        sites: The training sites.
        center: A typical value of the real field: a log SD, say, or a log squared range. `Constant`
            lists each field's.
        spread: A wide prior standard deviation around `center`.
        link: "identity", "log" or "angle", as in `Child`.
        holds_level: False for a term of a sum in which another term gives the field's level. It
            should then leave out any constant of its own.
    """

    name: str
    sites: Sites
    center: float
    spread: float
    link: str
    _memory: dict[str, Array] = field(default_factory=dict, repr=False)
    holds_level: bool = True
    _sum: str | None = field(default=None, repr=False)
    _prefix: str = field(default="", repr=False)

    @property
    def field(self) -> str:
        """`name`, or for a term of a sum, that of the field which it adds to."""
        return self._sum or self.name

    def of_child(self, key: str, child: Child) -> "Context":
        """Return the context of the `child` that a process declares under `key`."""
        summand = isinstance(child, Summand)
        return Context(
            f"{self.name}.{key}",
            self.sites,
            child.center,
            child.spread,
            child.link,
            self._memory,
            getattr(child, "holds_level", True),
            self.field if summand else None,
            self._prefix,
        )

    @property
    def extent(self) -> float:
        """The diagonal of the training sites' bounding box, in the units of `Sites.scaled`."""
        return box_diagonal(self.sites.scaled) or 1.0

    def remember(self, key: str, compute: Callable[[], ArrayLike]) -> Array:
        """Return `compute()`, saved with the fit so that a loaded fit never recomputes it.

        Args:
            key: A name for the result, unique within this use of the process.
            compute: Takes no argument, and returns numbers of any shape. They become an array of
                floats.
        """
        key = f"{self._prefix}{self.name}.{key}"
        if key not in self._memory:
            self._memory[key] = np.array(compute(), dtype=float)
        return self._memory[key]

    def knots(self, knots: int | ArrayLike) -> Array:
        """Return knots, (K, d), in the units of `Sites.scaled`.

        Args:
            knots: A number of k-means centres of the training sites, which are saved with the fit;
                or points, (K, columns), in the table's coordinates.
        """
        if np.ndim(knots) > 0:
            return self.sites.locate(knots)
        count, sites = whole_number(knots, "the number of knots"), self.sites
        points = self.remember("knots", lambda: unlocate(sites, kmeans(sites.scaled, count)))
        return sites.locate(points)


def claims(process: "ParameterProcess", attribute: str) -> bool:
    """Whether a process sets an attribute, which lapses in a subclass that redefines `evaluate`."""
    return defined_together(process, "evaluate", attribute) and getattr(process, attribute) is True


def affine_basis(field: Callable[[Values], Array], values: Values, name: str) -> Array:
    """The derivative of a field that is affine in the value `name`: a column for each entry."""
    shape, size = np.shape(values[name]), np.size(values[name])
    rows = np.eye(size + 1, size, k=-1).reshape(-1, *shape)
    fields = np.array([np.ravel(field({**values, name: row})) for row in rows])
    return (fields[1:] - fields[0]).T


class ParameterProcess(Component, ABC):
    """A field over space, as a function of parameters.

    A subclass writes `parameters` and `evaluate`, and may add `vjp`. A scalar process yields a real
    field, and its slot applies the link, so it serves in every slot: as the mean, the log SD, the
    log nugget, a log squared range or the log range in time. A matrix process yields S itself, in
    squared units of `Sites.coords`.

    In the methods, `sites` is a `Sites` of n rows. `values` maps each key from `parameters` to a
    parameter's natural value in its declared shape, a child's real field, (n,), or a structure's
    table. `nsgp.testing.check_process` tests a subclass.

    Attributes:
        matrix: Whether the field is an anisotropy, (n, d, d), rather than real, (n,). This and the
            next three are False by default.
        isotropic: For a matrix process: every matrix is a multiple of the identity.
        separate_axes: For a matrix process: the axes have units of their own.
        spherical: For a matrix process: it has a meaning on the sphere, though not isotropic.
        bounds: For a matrix process: hard limits at the training sites. By default None.
        exact_hints: Promises that the parameters' `latent` and `scaled_by`, and the methods
            `basis`, `sparse_basis` and `linear`, are true of the field. nsgp then relies on them,
            and `check_process` tests them. By default False: each is tried once, and dropped if it
            fails. This and the next lapse in a subclass that redefines `evaluate`.
        unimodal: Says that its parameters give the posterior no further modes, as a regression's
            do not, so that one search for the mode will do. By default False.
    """

    matrix: bool = False
    isotropic: bool = False
    separate_axes: bool = False
    spherical: bool = False
    bounds: Bounds | None = None
    exact_hints: bool = False
    unimodal: bool = False

    def __add__(self, other: "ParameterProcess") -> "ParameterProcess":
        """Return the `Sum` of two scalar processes."""
        from nsgp.processes.sum import Sum

        parts = (x.terms if type(x) is Sum else [x] for x in (self, other))
        return Sum(*(term for part in parts for term in part))

    def __radd__(self, other: Any) -> "ParameterProcess":
        # The built-in `sum` starts from 0.
        return self if type(other) is int and not other else ParameterProcess.__add__(other, self)

    @abstractmethod
    def parameters(self, context: Context) -> Mapping[str, Parameter | Child | Structure]:
        """Declare the unknowns by key; `context` has the training sites and the field's scale.

        Each is reported as "FIELD.KEY", and one called "value" under the field's own name. It is
        called once for each use of the process, on a private copy, which may keep what it learns
        from the training sites in attributes.
        """

    @abstractmethod
    def evaluate(self, values: Values, sites: Sites) -> Array:
        """Return the field at `sites`, given `values`: (n,), or (n, d, d) for a matrix process.

        A site's value must not depend on which other sites are given.
        """

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        """Return the derivative of `sum(cotangent * field)` in each of `values`. Optional.

        `cotangent` has the field's shape, and each derivative the key and the shape of its value. A
        `Structure` needs none.
        """
        raise NotImplementedError

    def basis(self, values: Values, sites: Sites, name: str) -> Array:
        """Return the field's derivative in the latent parameter `name`, (n, size).

        The default takes one evaluation for each weight; override it only for speed. A subclass
        that redefines `evaluate` alone gets the default again.
        """
        return affine_basis(lambda values: self.evaluate(values, sites), values, name)

    def sparse_basis(self, values: Values, sites: Sites, name: str) -> Any:
        """Return `basis` for `name` as a `scipy.sparse` array, if much faster. Optional."""
        raise NotImplementedError

    def linear(self, sites: Sites) -> Array | None:
        """Return X, (n, p), if the field is `X @ b` for its only parameter b; by default None.

        A mean with a `Normal` prior is then integrated out.
        """
        return None

    def unseen(self, values: Values, sites: Sites) -> Iterable[tuple[Array, Array]]:
        """Yield normal effects that have no weight, such as those of stations without data.

        Each is its SD at the sites, (n,), which is zero at training sites, and keys, (n,) or
        (n, k): sites with equal keys share a value. Predictions include the effects of the mean,
        the SD and the nugget. Those of a range or a direction are taken at their median, zero.
        """
        return ()

    def reflection(self) -> Mapping[str, tuple[str, int]]:
        """For a matrix process: a relabelling of its children that barely changes the field.

        It maps a child's key to the key of the one whose field it takes, and a sign, 1 or -1. The
        default plan proposes it. By default it is empty.
        """
        return {}

    def identify(self, draws: Mapping[str, Array]) -> Mapping[str, Array]:
        """Return `draws`, each (chain, draw, ...), with any sign or label ambiguity settled.

        They are the process's own parameters, by key, without any `Structure`. It must leave the
        field of each draw unchanged. By default they are returned as they are.
        """
        return draws
