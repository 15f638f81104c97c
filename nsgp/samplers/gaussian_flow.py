"""The Gaussian part of split HMC (Shahbaba et al. 2014), with reflections at hard bounds.

Between two gradients NUTS follows the exact Hamiltonian flow of a normal fitted in warm-up. At
each substep it tests the bounds, which costs no likelihood, and reflects the momentum if it is
beyond them, as in reflective HMC. A reflection that depends on position alone is reversible and
keeps volume, and a state outside has no weight, so the posterior stays exact although the point of
impact is never found.
"""

import math

import numpy as np

from nsgp.common.arguments import Array
from nsgp.samplers.base import State, Target

# With a few substeps for each expected bounce, the path turns back soon after it crosses a bound.
_SUBSTEPS_PER_BOUNCE = 3.0
# Each substep evaluates the anisotropy, so they are capped, and dropped where bounces are rare.
_MOST_SUBSTEPS, _RARE_BOUNCES = 8, 0.008
# The frequencies are first set at this transition, so that little warm-up is spent on hard bounces.
_FIRST_FREQUENCIES = 15


def start_flow(x: Array, root: Array) -> State:
    """State for `GaussianFlow`, whose normal is N(centre, root @ root.T).

    `bounces` is the rate of reflections at the bounds, and `pressure` their mean force as a matrix.
    """
    pressure = np.zeros_like(root)
    state = {"centre": x.copy(), "pressure": pressure, "bounces": 0.1, "substeps": 1}
    return state | normal_modes(root, pressure)


def normal_modes(root: Array, pressure: Array) -> State:
    """The axes along which the flow oscillates, and its angular frequency, mass^-1/2, on each.

    A wall that pushes back with a mean force f leaves a layer 1 / f thick, or thicker if it is
    curved. A greater mass across it keeps bounces few and gentle.
    """
    forces, rotation = np.zeros(len(root)), np.eye(len(root))
    if pressure.any():
        forces, rotation = np.linalg.eigh(root.T @ pressure @ root)
    axes, masses = root @ rotation, 1 + 2 * np.abs(forces)
    return {"axes": axes, "whitener": np.linalg.inv(axes), "frequencies": masses**-0.5}


def adapt_flow(x: Array, gradient: Array, state: State, iteration: int, new_metric: bool) -> None:
    """Update the running means from the last transition, and with a `new_metric` the axes."""
    root, rate = state["root"], 3 / (iteration + 6)
    bounces, impulses, time = (state["contact"][key] for key in ("bounces", "impulses", "time"))
    latest = {
        # For a normal target, even a truncated one, a Newton step lands on the centre.
        "centre": x + root @ (gradient @ root),
        "bounces": bounces / time,
        # A flat wall with the mean force f and the unit normal n gives f n n'.
        "pressure": impulses.T @ impulses / time,
    }
    for name, value in latest.items():
        state[name] = state[name] + rate * (value - state[name])
    bounces = state["bounces"] * math.exp(state["mean"])
    substeps = min(_MOST_SUBSTEPS, math.ceil(_SUBSTEPS_PER_BOUNCE * bounces))
    state["substeps"] = substeps * (bounces > _RARE_BOUNCES)
    if new_metric or iteration == _FIRST_FREQUENCIES:
        state.update(normal_modes(root, state["pressure"]))


class GaussianFlow:
    """One transition's flow. Positions z and momenta are along the axes, from the centre."""

    def __init__(self, target: Target, state: State) -> None:
        self.target, self.substeps = target, state["substeps"]
        self.frequencies = state["frequencies"].copy()
        self.centre, self.axes, self.whitener = state["centre"], state["axes"], state["whitener"]
        self.impulses: list[Array] = []
        self.time = 0.0

    def whiten(self, x: Array) -> Array:
        return self.whitener @ (x - self.centre)

    def position(self, z: Array) -> Array:
        return self.centre + self.axes @ np.ascontiguousarray(z)

    def residual_force(self, z: Array, gradient: Array) -> Array:
        """The target's force less the normal's."""
        return self.frequencies * (gradient @ self.axes + z)

    def move(self, z: Array, momentum: Array, time: float, parts: int) -> tuple[Array, Array]:
        """Move for one of a step's `parts`."""
        substeps = -(-self.substeps // parts)
        # The flow rotates z + i momentum about the origin.
        phase = z + 1j * momentum
        rotation = np.exp(-1j * time / (2 * substeps or 1) * self.frequencies)
        self.time += abs(time)
        for _ in range(substeps):
            phase *= rotation
            if (normal := self.target.wall(self.position(phase.real))) is not None:
                self._reflect(phase.imag, normal)
            phase *= rotation
        if not substeps:
            phase *= rotation
        return phase.real, phase.imag

    def _reflect(self, momentum: Array, normal: Array) -> None:
        white = normal @ self.axes
        direction = self.frequencies * white
        if 0 < (size := direction @ direction) < math.inf:
            push = 2 * (momentum @ direction) / size
            momentum -= push * direction
            self.impulses.append(normal * math.sqrt(abs(push) / math.sqrt(white @ white)))

    def contact(self, steps_outside: int) -> State:
        """What the transition met of the bounds. Without substeps, a step outside is a bounce."""
        impulses = np.reshape(self.impulses, (-1, len(self.centre)))
        count = len(impulses) if self.substeps else steps_outside
        return {"bounces": count, "impulses": impulses, "time": self.time}
