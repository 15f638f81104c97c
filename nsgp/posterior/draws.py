"""Draws of a model's parameters, from whichever engine, and the fields that they give."""

import functools
from dataclasses import dataclass

import numpy as np

from nsgp.common.arguments import Array, require_memory, whole_number
from nsgp.data.sites import Sites, take
from nsgp.fields import Fields
from nsgp.machine.threads import serial_blas
from nsgp.observation.base import LATENT
from nsgp.posterior.covariance import BoundGP
from nsgp.posterior.identify import identified
from nsgp.posterior.problem import Problem
from nsgp.posterior.structures import summaries
from nsgp.posterior.tree import Evaluator
from nsgp.processes.base import Values

WATCHED_SITES = 40  # few enough to be checked again and again during a run
_RANKED_DRAWS = 100  # enough to find one near the middle
_TIE_BREAK = 1e-12  # of a summary's size


def natural_draws(problem: Problem, u: Array, **structures: Array) -> dict[str, Array]:
    """From (chain, draw, u) to natural scales, with ambiguous signs settled."""
    return identified(problem, problem.layout.constrain(u) | structures)


def evenly_spaced(length: int, draws: int | None) -> Array:
    """The places of up to `draws` among a chain's `length`; by default, of all."""
    count = length if draws is None else min(length, whole_number(draws, "draws"))
    return np.arange(count) * length // count


@dataclass(frozen=True, eq=False)
class Draws:
    """`values` holds each parameter on its natural scale, (chain, draw, ...).

    MCMC with a family adds `LATENT`, (chain, draw, row). A structure's values are padded.

    If `antithetic`, each even draw and the next lie on opposite sides of the mode.
    """

    problem: Problem
    values: dict[str, Array]
    antithetic: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        chains, length = next(iter(self.values.values())).shape[:2]
        return chains, length

    def __post_init__(self) -> None:
        for name in self.problem.layout.structures.keys() - self.values.keys():
            raise ValueError(
                f"the draws lack {name}; keep every key of fit.draws when you thin or replace them"
            )

    @functools.cached_property
    def summaries(self) -> dict[str, Array]:
        """The numbers that stand for the structures, each (chain, draw)."""
        layout, found = self.problem.layout, dict[str, Array]()
        for name, structure in layout.structures.items():
            numbers = summaries(structure, self.values[name], keys := layout.summary_keys(name))
            found |= {f"{name}.{key}": numbers[..., i] for i, key in enumerate(keys)}
        return found

    def entries(self, untied: bool = False) -> Array:
        """Shape (chain, draw, entry), in the order of `Layout.reported`.

        If `untied`, noise breaks the ties in a structure's summaries, as diagnostics by ranks need:
        that a count never changes may well be right.
        """
        apart, rng = {LATENT, *self.problem.layout.structures}, np.random.default_rng(0)
        parts = [x for name, x in self.values.items() if name not in apart]
        for x in self.summaries.values():
            width = _TIE_BREAK * (np.abs(x).max() or 1.0)
            parts.append(x + untied * width * rng.standard_normal(x.shape))
        flat = [x.reshape(*self.shape, -1) for x in parts]
        return np.concatenate([np.empty((*self.shape, 0)), *flat], axis=2)

    def count(self, asked: int | None, default: int) -> int:
        """How many to use: those that the user asked for, if there are so many."""
        total = self.shape[0] * self.shape[1]
        return min(total, default if asked is None else whole_number(asked, "draws"))

    def choose(self, count: int) -> list[Values]:
        """`count` draws spread evenly over all chains, in a fixed shuffled order."""
        chains, length = self.shape
        chosen = np.arange(count) * (chains * length) // count
        if self.antithetic:
            pairs = np.arange(count) // 2 * (-(-chains * length // 2)) // -(-count // 2)
            chosen = np.minimum(2 * pairs + np.arange(count) % 2, chains * length - 1)
        places = (divmod(i, length) for i in np.random.default_rng(0).permutation(chosen))
        return [{name: x[place] for name, x in self.values.items()} for place in places]

    def fields(
        self, sites: Sites, complete: Array, draws: int | None, gp: BoundGP | None = None
    ) -> Fields:
        """Arrays (chain, draw, row, ...). `sites` are the `complete` rows; others get NaN.

        The SD and the anisotropy are those of `gp`; or else the sum's, and its leading process's.
        """
        covariance = self.problem.covariance
        (chains, length), shown = self.shape, gp or covariance.leading
        d = max(1, len(shown.axes.coordinates) + shown.axes.timed)
        kept = evenly_spaced(length, draws)
        shape = (chains, len(kept), len(complete))
        require_memory(
            float(np.prod(shape, dtype=float)) * (3 + d * d),
            f"The fields of {chains * len(kept):,} draws at {len(complete):,} sites",
            "Pass draws= or fewer sites; nsgp.plot.field needs no such array.",
        )
        mean, sd, nugget = np.full((3, *shape), np.nan)
        out = Fields(mean, sd, nugget, np.full((*shape, d, d), np.nan))
        evaluator = Evaluator(self.problem.roots, sites, 1)
        with serial_blas:
            for chain, i in np.ndindex(chains, len(kept) if len(sites) else 0):
                values = {name: x[chain, kept[i]] for name, x in self.values.items()}
                field, at = evaluator.real(values), (chain, i, complete)
                out.mean[at], out.nugget[at] = field("mean"), np.exp(field("nugget"))
                out.sd[at] = covariance.sd(field, sites) if gp is None else np.exp(field(gp.sd))
                out.anisotropy[at] = shown.anisotropy(field)
        return out

    def watched_fields(self, draws: int | None = None) -> Fields:
        """The fields at a few training sites, which stand for all in diagnostics."""
        step = -(-len(self.problem.z) // WATCHED_SITES)
        sites = take(self.problem.data.sites, slice(None, None, step))
        return self.fields(sites, np.ones(len(sites), bool), draws)


def typical(draws: list[Values]) -> Values:
    """The draw whose parameters rank nearest the middle, among the first few."""
    draws = draws[:_RANKED_DRAWS]
    names = [name for name in draws[0] if name != LATENT]
    table = np.array([np.concatenate([np.ravel(draw[name]) for name in names]) for draw in draws])
    ranks = table.argsort(axis=0, kind="stable").argsort(axis=0)
    return draws[np.square(2 * ranks - (len(draws) - 1)).sum(axis=1).argmin()]
