"""Covariance regression (Hoff and Niu 2012), as used by Risser and Calder (2015)."""

from collections.abc import Mapping

import numpy as np

from nsgp.common.arguments import Array
from nsgp.data.sites import Sites, design_of
from nsgp.data.standardize import sizes
from nsgp.priors import CorrelatedNormal, LogNormal, Prior, Uniform, check_prior, constrain
from nsgp.processes.base import Context, Parameter, ParameterProcess, Values
from nsgp.processes.bounds import Bounds


class CovarianceRegression(ParameterProcess):
    """`S(s) = Psi + Gamma x(s) x(s)' Gamma'`, in any dimension d.

    `gamma`, (d p,), holds Gamma (d, p) row by row. Gamma and -Gamma give the same field, so draws
    are reported with one sign. Psi is given by its diagonal, `psi`, (d,), and `correlation`, (d (d
    - 1) / 2,). Below, D is the diagonal of the sites' bounding box.

    Args:
        formula: The p covariates x(s), as for `Linear`. The default is an intercept alone.
        gamma: The prior of each entry of Gamma, in the units of the coordinates for each unit of
            its covariate. By default `Normal(0, 0.1 D)` on standardised covariates.
        psi: The prior of each diagonal entry of Psi, a squared range. By default
            `LogNormal(2 log(0.1 D), 3)`.
        correlation: The prior of Psi's correlation; beyond two dimensions, of each of its canonical
            partial correlations. By default `Uniform(-1, 1)`.
        max_diagonal: A hard upper limit on S's diagonal at the training sites, in squared units of
            the coordinates. By default there is none.
        min_determinant: A hard lower limit on its determinant there. By default there is none.
    """

    matrix = True

    def __init__(
        self,
        formula: str = "1",
        *,
        gamma: Prior | None = None,
        psi: Prior | None = None,
        correlation: Prior | None = None,
        max_diagonal: float | None = None,
        min_determinant: float | None = None,
    ) -> None:
        self.formula, self.gamma, self.psi, self.correlation = formula, gamma, psi, correlation
        self.bounds = Bounds(max_diagonal, min_determinant)

    def parameters(self, context: Context) -> Mapping[str, Parameter]:
        design, terms = design_of(context.sites, self.formula), context.sites.terms(self.formula)
        d, name = context.sites.coords.shape[1], context.name
        typical = np.exp(context.center / 2)
        self._pairs = [(i, j) for i in range(d) for j in range(i)]
        self._sizes = np.tile(sizes(design.training), d)
        default = CorrelatedNormal(
            np.zeros(d * len(terms)),
            np.kron(np.eye(d), typical * design.standardizer),
            f"Normal(0, {typical:.4g}) on standardised covariates",
        )
        gamma = default if self.gamma is None else check_prior(self.gamma, f"{name}.gamma")
        psi = check_prior(self.psi or LogNormal(context.center, context.spread), f"{name}.psi", 0)
        declared = {
            "gamma": Parameter(
                gamma,
                d * len(terms),
                # Gamma = 0 is a stationary point, which an optimiser would never leave.
                initial=constrain(default, 0.1 * np.cos(np.arange(d * len(terms)))),
                scale=None if self.gamma is None else typical / self._sizes,
                labels=[f"{axis + 1}, {term}" for axis in range(d) for term in terms],
                mirrored=True,
            ),
            "psi": Parameter(psi, d, initial=typical**2, scale=typical**2),
        }
        if self._pairs:
            prior = check_prior(self.correlation or Uniform(-1, 1), f"{name}.correlation", -1, 1)
            declared["correlation"] = Parameter(prior, len(self._pairs))
        return declared

    def _root(self, values: Values) -> tuple[Array, Array]:
        """The Cholesky factor of Psi, and the length each row has left before each column."""
        lengths = np.sqrt(values["psi"])
        root, left = np.zeros((2, len(lengths), len(lengths)))
        for (i, j), value in zip(self._pairs, values.get("correlation", ()), strict=True):
            root[i, j], left[i, j] = value * lengths[i], lengths[i]
            lengths[i] *= (1 - value * value) ** 0.5
        root.ravel()[:: len(lengths) + 1] = lengths
        return root, left

    def _directions(self, values: Values, sites: Sites) -> Array:
        return values["gamma"].reshape(len(values["psi"]), -1) @ sites.design(self.formula).T

    def evaluate(self, values: Values, sites: Sites) -> Array:
        root, directions = self._root(values)[0], self._directions(values, sites)
        columns = directions.T
        return np.einsum("ni,nj->nij", columns, columns) + root @ root.T

    def vjp(self, values: Values, sites: Sites, cotangent: Array) -> Values:
        (root, left), directions = self._root(values), self._directions(values, sites)
        directions_bar = np.einsum("nij,jn->in", cotangent + cotangent.swapaxes(1, 2), directions)
        psi_bar = np.einsum("nij->ij", cotangent)
        root_bar = (psi_bar + psi_bar.T) @ root
        derivatives = {
            "gamma": (directions_bar @ sites.design(self.formula)).ravel(),
            "psi": (root_bar * root).sum(axis=1) / (2 * values["psi"]),
        }
        if self._pairs:
            derivatives["correlation"] = np.array(
                [
                    root_bar[i, j] * left[i, j]
                    - value / (1 - value**2) * (root_bar[i, j + 1 :] @ root[i, j + 1 :])
                    for (i, j), value in zip(self._pairs, values["correlation"], strict=True)
                ]
            )
        return derivatives

    def identify(self, draws: Mapping[str, Array]) -> Mapping[str, Array]:
        if self.gamma is not None and np.any(constrain(self.gamma, np.zeros(1)) != 0):
            return draws  # a prior that is not centred on zero tells the signs apart
        scaled = (draws["gamma"] * self._sizes).reshape(-1, len(self._sizes))
        axis = np.linalg.eigh(scaled.T @ scaled)[1][:, -1]
        axis *= np.sign(axis[np.abs(axis).argmax()])
        sign = np.where(scaled @ axis < 0, -1, 1).reshape(*draws["gamma"].shape[:-1], 1)
        return {**draws, "gamma": sign * draws["gamma"]}
