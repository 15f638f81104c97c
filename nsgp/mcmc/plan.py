"""Which sampler updates which parameters."""

from dataclasses import dataclass

from nsgp.mcmc.reparameterizations import BY_PATH
from nsgp.samplers.base import Sampler


@dataclass(frozen=True)
class Update:
    """One step of a sweep.

    Attributes:
        sampler: What makes the step.
        entries: The entries that it moves, named as in `Fit.summary`.
        path: The reparameterisation in which the sampler sees them: "plain" (none), "whitened",
            "transported" (with the weights partially non-centred), "straightened" (along the ridge
            of SD, nugget, range and smoothness) or "standardized" (also whitened given the weights'
            scales). "sheared" and "followed" mean "plain".
    """

    sampler: Sampler
    entries: tuple[str, ...]
    path: str = "plain"


@dataclass(frozen=True, repr=False)
class Plan:
    """The updates of one sweep, in order, from `Model.plan`. Print it to see them.

    `Model.sample` takes one as its `samplers`.

    Attributes:
        updates: The steps.
        integrated: The name of the mean's parameter, if it is integrated out and drawn exactly;
            otherwise None.
        walkers: Copies of the state in each chain; more than 1 with `Ensemble`.
        reflect: Whether each sweep proposes the anisotropy's `reflection`, and the other sign of a
            `mirrored` parameter whose normal prior is not centred on zero.
        tempering: Replicas in each chain. Beyond the first they sample lower powers of the
            likelihood, and neighbours swap states after each sweep.
        structures: The names of the model's structures, which their own samplers update.
    """

    updates: tuple[Update, ...]
    integrated: str | None
    walkers: int
    reflect: bool = False
    tempering: int = 1
    structures: tuple[str, ...] = ()

    def __repr__(self) -> str:
        lines = [f"Each sweep{f', for {self.walkers} walkers' * (self.walkers > 1)}:"]
        lines += [f"  Its own sampler: {name}" for name in self.structures]
        for update in self.updates:
            names = [entry.partition("[")[0] for entry in update.entries]
            parts = [
                name + f" ({names.count(name)})" * (name not in update.entries)
                for name in dict.fromkeys(names)
            ]
            lines.append(f"  {update.sampler!r}: {', '.join(parts)}{BY_PATH[update.path].note}")
        if self.reflect:
            lines.append(
                "  A proposal to relabel the anisotropy's components, or to reverse a sign"
            )
        if self.tempering > 1:
            lines.append(f"  All that in each of {self.tempering} tempered replicas, then swaps")
        if self.integrated:
            lines.append(f"  Integrated out, then drawn exactly: {self.integrated}")
        return "\n".join(lines)
