"""Motion under a normal stand-in for the target, bouncing off its hard bounds.

Between two gradients NUTS follows that normal's Hamiltonian exactly. On the way it looks for the
bounds, which costs no likelihood, and mirrors the momentum if it is beyond them. A mirror that
depends on position alone is reversible and keeps volume, and a state outside has no weight, so the
posterior stays exact although the point of impact is never found.
"""

import math

import numpy as np

from nsgp.arguments import Array
from nsgp.samplers.base import State, Target

# A step looks this many times for each bounce that it expects, unless bounces are rare.
_LOOKS_PER_BOUNCE, _MOST_LOOKS, _RARE_BOUNCES = 3.0, 8, 0.008
_FIRST_PACE = 15  # transitions


def start_glide(x: Array, root: Array) -> State:
    """State for `Glide`. The normal has the mean `centre` and the covariance `root @ root.T`."""
    pressure = np.zeros_like(root)
    state = {"centre": x.copy(), "pressure": pressure, "bounces": 0.1, "looks": 1}
    return state | _axes(root, pressure)


def _axes(root: Array, pressure: Array) -> State:
    """The normal's own axes, and the pace along each.

    A wall that pushes back with a mean force f leaves a layer 1 / f thick, or thicker if it is
    curved. Moving more slowly across it keeps bounces few and gentle.
    """
    forces, turn = np.zeros(len(root)), np.eye(len(root))
    if pressure.any():
        forces, turn = np.linalg.eigh(root.T @ pressure @ root)
    axes = root @ turn
    return {"axes": axes, "whitener": np.linalg.inv(axes), "pace": (1 + 2 * np.abs(forces)) ** -0.5}


def adapt_glide(x: Array, gradient: Array, state: State, iteration: int, reshape: bool) -> None:
    """Update the running means from the last transition, and with `reshape` the axes."""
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
    looks = min(_MOST_LOOKS, math.ceil(_LOOKS_PER_BOUNCE * bounces))
    state["looks"] = looks * (bounces > _RARE_BOUNCES)
    if reshape or iteration == _FIRST_PACE:
        state.update(_axes(root, state["pressure"]))


class Glide:
    """One transition's motion. Positions z and momenta are along the axes, from the centre."""

    def __init__(self, target: Target, state: State) -> None:
        self.target, self.looks, self.pace = target, state["looks"], state["pace"].copy()
        self.centre, self.axes, self.whitener = state["centre"], state["axes"], state["whitener"]
        self.impulses: list[Array] = []
        self.time = 0.0

    def whiten(self, x: Array) -> Array:
        return self.whitener @ (x - self.centre)

    def position(self, z: Array) -> Array:
        return self.centre + self.axes @ np.ascontiguousarray(z)

    def remainder(self, z: Array, gradient: Array) -> Array:
        """The target's force less the normal's."""
        return self.pace * (gradient @ self.axes + z)

    def move(self, z: Array, momentum: Array, time: float, parts: int) -> tuple[Array, Array]:
        """Move for one of a step's `parts`."""
        looks = -(-self.looks // parts)
        # The normal's flow turns z + i momentum about the origin.
        phase, turn = z + 1j * momentum, np.exp(-1j * time / (2 * looks or 1) * self.pace)
        self.time += abs(time)
        for _ in range(looks):
            phase *= turn
            if (normal := self.target.wall(self.position(phase.real))) is not None:
                self._mirror(phase.imag, normal)
            phase *= turn
        if not looks:
            phase *= turn
        return phase.real, phase.imag

    def _mirror(self, momentum: Array, normal: Array) -> None:
        white = normal @ self.axes
        paced = self.pace * white
        if 0 < (size := paced @ paced) < math.inf:
            push = 2 * (momentum @ paced) / size
            momentum -= push * paced
            self.impulses.append(normal * math.sqrt(abs(push) / math.sqrt(white @ white)))

    def contact(self, strayed: int) -> State:
        """What the transition met of the bounds. Without looks, steps that strayed count."""
        impulses = np.reshape(self.impulses, (-1, len(self.centre)))
        count = len(impulses) if self.looks else strayed
        return {"bounces": count, "impulses": impulses, "time": self.time}
