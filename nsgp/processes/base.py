"""The base class of a parameter process, and what it declares."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nsgp.arguments import Array, whole_number
from nsgp.component import Component
from nsgp.data.sites import Sites, unlocate
from nsgp.priors import Prior
from nsgp.processes.bounds import Bounds
from nsgp.processes.structure import Structure
from nsgp.spatial.clusters import kmeans

Values = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Parameter:
    """An unknown of a process.

    Attributes:
        prior: Its prior, entry by entry.
        shape: Its shape; () for a number.
        initial: Where the search for the mode starts. By default, the prior's median.
        scale: A change that would alter the field noticeably. By default, the prior's width.
        labels: A name for each entry, for summaries.
        locations: Where each entry acts, (size, d), for `Model.spatial_blocks`.
        latent: Marks weights with a `Normal` prior, in which the field is linear once the
            process's other parameters are given. They are integrated out in finding the mode.
            Where a trial shows the field not to be linear, they count as ordinary parameters.
        mirrored: Marks a parameter whose sign makes no difference to the field, or none if the
            process's latent weights change sign with it.
        scaled_by: For latent weights: the name of a positive parameter, and one of its places for
            each weight. It claims that the two act only through their products. If all of a
            model's weights do, `Model.approximate` takes a faster way. That starts with every
            scale at zero, and again with any whose `initial` is above its prior's median.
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
    """A scalar process inside another, whose field arrives among the parent's `values`.

    Attributes:
        process: The process, or its registered name.
        center: A typical value of its field.
        spread: How far from that its field may plausibly be.
        link: "identity", "log" or "angle": the scale on which `Constant` and `Fixed` speak.
            The parent still receives the real field and applies the link itself.
        shared: Maps its parameters' names to names in the parent that siblings also use.
    """

    process: "ParameterProcess | str"
    center: float = 0.0
    spread: float = 1.0
    link: str = "identity"
    shared: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Context:
    """What a process is told about its place in a model, so that priors can follow the data.

    Attributes:
        name: The field's name, such as "sd" or "anisotropy.angle".
        sites: The training sites.
        center: A typical value of the real field: a log SD, say, or a log squared range.
        spread: A wide prior standard deviation around `center`.
        link: "identity", "log" or "angle".
    """

    name: str
    sites: Sites
    center: float
    spread: float
    link: str
    _memory: dict[str, Array] = field(default_factory=dict, repr=False)

    @property
    def extent(self) -> float:
        """The diagonal of the training sites' bounding box, in the units of `Sites.scaled`."""
        return math.hypot(*np.ptp(self.sites.scaled, axis=0)) or 1.0

    def remember(self, key: str, compute: Callable[[], ArrayLike]) -> Array:
        """Return `compute()`, saved with the fit so that a loaded fit never recomputes it."""
        key = f"{self.name}.{key}"
        if key not in self._memory:
            self._memory[key] = np.array(compute(), dtype=float)
        return self._memory[key]

    def knots(self, knots: int | ArrayLike) -> Array:
        """Return knots, (K, d) as `Sites.scaled`: those given, or that many k-means centres."""
        if np.ndim(knots) > 0:
            return self.sites.locate(knots)
        count, sites = whole_number(knots, "the number of knots"), self.sites
        points = self.remember("knots", lambda: unlocate(sites, kmeans(sites.scaled, count)))
        return sites.locate(points)


def affine_basis(field: Callable[[Values], Array], values: Values, name: str) -> Array:
    """The derivative of a field that is affine in the value `name`: a column for each entry."""
    shape, size = np.shape(values[name]), np.size(values[name])
    rows = np.eye(size + 1, size, k=-1).reshape(-1, *shape)
    fields = np.array([np.ravel(field({**values, name: row})) for row in rows])
    return (fields[1:] - fields[0]).T


class ParameterProcess(Component, ABC):
    """A field over space, as a function of parameters.

    A subclass writes `parameters` and `evaluate`, and may add `vjp`. A scalar process yields a
    real field, and its slot applies the link, so it serves in every slot.

    Attributes:
        matrix: Whether the field is an anisotropy, (n, d, d), rather than real, (n,).
        isotropic: For a matrix process: every matrix is a multiple of the identity.
        separate_axes: For a matrix process: the axes have units of their own.
        spherical: For a matrix process: it has a meaning on the sphere, though not isotropic.
        bounds: For a matrix process: hard limits at the training sites.
    """

    matrix: bool = False
    isotropic: bool = False
    separate_axes: bool = False
    spherical: bool = False
    bounds: Bounds | None = None

    @abstractmethod
    def parameters(self, context: Context) -> Mapping[str, Parameter | Child | Structure]:
        """Declare the unknowns. One called "value" is reported under the field's own name.

        It is called once for each use of the process, on a private copy, which may keep what it
        learns from the training sites in attributes.
        """

    @abstractmethod
    def evaluate(self, values: Values, sites: Sites) -> Array:
        """Return the field at `sites`, given each parameter's value and each child's field."""

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        """Return the derivative of `sum(cotangent * field)` in each of `values`. Optional.

        A `Structure` needs none.
        """
        raise NotImplementedError

    def basis(self, values: Values, sites: Sites, name: str) -> Array:
        """Return the field's derivative in the latent parameter `name`, (n, size).

        The default takes one evaluation for each weight; override it only for speed. A subclass
        that redefines `evaluate` alone gets the default again.
        """
        return affine_basis(lambda values: self.evaluate(values, sites), values, name)

    def sparse_basis(self, values: Values, sites: Sites, name: str) -> Any:
        """Return `basis` as a `scipy.sparse` array, if that is much faster. Optional."""
        raise NotImplementedError

    def linear(self, sites: Sites) -> Array | None:
        """Return X, (n, p), if the field is X @ the only parameter; a mean is then integrated."""
        return None

    def unseen(self, values: Values, sites: Sites) -> Iterable[tuple[Array, Array]]:
        """Yield normal effects that have no weight, such as those of stations without data.

        Each is its SD at the sites, (n,), which is zero at training sites, and keys, (n,) or
        (n, k): sites with equal keys share a value. Predictions add the effects of the mean, and
        take the nugget's root mean square over its own. Other fields' are not used.
        """
        return ()

    def reflection(self) -> Mapping[str, tuple[str, int]]:
        """For a matrix process: a relabelling of its children that barely changes the field.

        It maps a child to the one whose field it takes, and a sign. The default plan proposes it.
        """
        return {}

    def identify(self, draws: Mapping[str, Array]) -> Mapping[str, Array]:
        """Return the draws, each (chain, draw, ...), with any sign or label ambiguity settled.

        It is given no `Structure`, and must leave the field of each draw unchanged.
        """
        return draws
