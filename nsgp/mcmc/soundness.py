"""Checks that a run from a file can be continued. Each failure is a `FileFormatError`."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nsgp.common.arguments import Array, whole_number
from nsgp.errors import FileFormatError, TooLargeError
from nsgp.machine.threads import serial_blas
from nsgp.mcmc import other_modes, pooling, structures
from nsgp.mcmc.chain import ChainState, Recipe, Sweeper
from nsgp.mcmc.orchestrator import Run
from nsgp.mcmc.plan import Update
from nsgp.mcmc.planner import check_tempering
from nsgp.mcmc.reparameterizations import BY_PATH
from nsgp.mcmc.tempering import WIDEST_GAP
from nsgp.observation.base import LATENT, ObservationModel
from nsgp.posterior.layout import Layout
from nsgp.posterior.structures import checked_table
from nsgp.samplers.base import Sampler, State
from nsgp.samplers.ensemble import Ensemble
from nsgp.samplers.mixture_metric import FLOW
from nsgp.samplers.mixture_nuts import MixtureNUTS
from nsgp.storage.consistency import ABSURD, check_latent, check_structure_draws, require

# A run of open length grows by a quarter, rounded to tens, and so would never grow from fewer.
_LEAST_GROWING = 30
# Up to this many sites, finding neighbours is quick enough to try the plan at every load.
_QUICK_SITES = 20_000
_MOST_SUBSTEPS = 100  # in one step of NUTS; tuning chooses up to 8
_POSITIVE = ("step", "scale", "frequencies", "share")
_FROM_GRADIENTS = ("centre", "scores", "visited")  # a faulty plugin can make them NaN


def _require_array(
    array: Any, shape: tuple[int | None, ...], name: str, finite: bool = True
) -> None:
    """None in `shape` stands for any length."""
    require(isinstance(array, np.ndarray) and array.dtype == float, f"{name} is not of doubles")
    fits = array.ndim == len(shape) and all(
        wanted in (None, length) for length, wanted in zip(array.shape, shape, strict=True)
    )
    require(fits, f"{name} has the shape {array.shape}, not {shape}")
    require(not finite or np.isfinite(array).all(), f"{name} is not finite")


def _require_point(array: Any, shape: tuple[int | None, ...], name: str) -> None:
    """For what has a standard normal prior, and so cannot be far out."""
    _require_array(array, shape, name)
    require(np.all(np.abs(array) < ABSURD), f"{name} is absurdly large")


def _check_update(update: Update, entries: set[str], walkers: int) -> None:
    sampler, block = update.sampler, update.entries
    require(isinstance(sampler, Sampler), f"an update has {sampler!r} for its sampler")
    require(update.path in BY_PATH, f"an update has the unknown path {update.path!r}")
    require(
        isinstance(block, tuple | list) and 0 < len(block) == len(entries.intersection(block)),
        f"an update moves {block!r}, which are not distinct parameters of the model",
    )
    if isinstance(sampler, Ensemble):
        least = 2 * max(len(block), *(move.nsplits for move in sampler.moves))
        require(walkers >= least, f"{sampler!r} has only {walkers} walkers")


def _check_mixture(state: State, size: int, jumping: int) -> None:
    mixture = state["mixture"]
    count = len(mixture["weights"])
    for key, axes in {"weights": 0, "heights": 0, "means": 1, "roots": 2, "whiteners": 2}.items():
        _require_array(mixture[key], (count, *[jumping] * axes), f"a mixture's {key}")
    shares = np.all(mixture["weights"] >= 0) and math.isclose(mixture["weights"].sum(), 1)
    require(shares, "a mixture's weights do not add up to 1")
    if jumping < size and "flows" not in state:
        _require_array(state["regression"], (jumping, size), "a mixture's regression")


def _check_flows(state: State, size: int) -> None:
    count, leading = state["mixture"]["means"].shape
    require(0 < (flows := len(state["flows"]["centre"])) <= count, "a mixture lacks its flows")
    for key, axes in zip(FLOW, (1, 2, 2, 1), strict=True):
        _require_array(state["flows"][key], (flows, *[leading] * axes), f"a component's {key}")
        _require_array(state["others"][key], (size,) * axes, f"the other entries' {key}")
    positive = all(np.all(state[key]["frequencies"] > 0) for key in ("flows", "others"))
    require(positive and state["step"] > 1 / ABSURD, "a mixture's step or frequency is too small")
    require("stats" in state, "a mixture's sampler lacks its statistics")


def _check_state(sampler: Sampler, state: Any, size: int, warmup: int) -> None:
    """A built-in's state must be like a new one. A plugin's may change in any way."""
    require(isinstance(state, dict), f"the state of {sampler!r} is not a dict")
    if not type(sampler).__module__.startswith("nsgp."):
        return
    new = sampler.start(np.zeros(size), np.eye(size), warmup)
    for key, like in new.items():
        value, name = state[key], f"{key!r} in the state of {sampler!r}"
        if isinstance(like, np.ndarray):
            shape = tuple(length or None for length in like.shape)
            _require_array(value, shape, name, key not in _FROM_GRADIENTS)
        elif isinstance(like, int):
            whole_number(value, name, 0)
        elif like is not None:
            require(
                isinstance(value, int | float) and math.isfinite(value), f"{name} is not finite"
            )
        require(key not in _POSITIVE or np.all(value > 0), f"{name} is not positive")
        require(key != "substeps" or value <= _MOST_SUBSTEPS, f"{name} is absurdly large")
    if "borrowed" in state:
        own = "visited" if isinstance(sampler, MixtureNUTS) else "points"
        shape, finite = (None, *state[own].shape[1:]), own not in _FROM_GRADIENTS
        _require_array(state["borrowed"], shape, "a sampler's borrowed", finite)
    if "mixture" in new and state["mixture"] is not None:
        _check_mixture(state, size, len(getattr(sampler, "leading", ())) or size)
        if isinstance(sampler, MixtureNUTS):
            _check_flows(state, size)
    _check_stats(state, repr(sampler))


def _check_stats(state: State, owner: str) -> None:
    stats = state.get("stats", {})
    require(
        isinstance(stats, dict) and all(isinstance(x, int | float) for x in stats.values()),
        f"the statistics in the state of {owner} are not numbers",
    )


def _check_structures(layout: Layout, state: ChainState, draws: Mapping[str, Array]) -> None:
    states = state.get(structures.KEY, {})
    require(list(states) == list(layout.structures), "a chain's structures are not its model's")
    for name, structure in layout.structures.items():
        _require_array(states[name]["value"], (None, len(structure.columns)), f"a chain's {name}")
        checked_table(structure, states[name]["value"], f"a chain's {name}")
        require(isinstance(states[name]["state"], dict), f"the state of {name} is not a dict")
        _check_stats(states[name]["state"], name)
        if draws:
            check_structure_draws(structure, name, draws[name])


def _check_generator(state: Any) -> None:
    try:
        (generator := np.random.PCG64(0)).state = state
        # An even increment can make the stream constant, and rejection sampling endless.
        sound = generator.state == state and state["state"]["inc"] % 2
    except (TypeError, ValueError, KeyError, OverflowError):
        sound = False
    require(sound, "a chain's random number generator has an impossible state")


def _check_reference(laplace: Mapping[str, Array], rows: int) -> None:
    """What a family's latent values take from the mode."""
    shapes: dict[str, tuple[int | None, ...]] = {"rows": (4, rows)}
    if "coupling" in laplace or "trend" in laplace:
        terms = len(laplace["coupling"])
        shapes |= {"coupling": (terms, terms), "trend": (1 + 2 * terms, rows)}
    for key, shape in shapes.items():
        _require_array(laplace[key], shape, f"the Laplace approximation's {key}")
    spreads = np.all(laplace["rows"][1] >= 0) and np.all(laplace["rows"][3] > 0)
    require(spreads, "the Laplace approximation's rows have a negative spread")


def _check_rows(
    recipe: Recipe, rows: ObservationModel, state: State, draws: Mapping[str, Array]
) -> None:
    white, step, count, walkers = state["white"], state["step"], len(rows.y), recipe.plan.walkers
    width = count + len(recipe.laplace.get("coupling", ()))
    _require_point(white, (walkers, width), "a chain's latent state")
    sound = isinstance(step, float) and 1 / ABSURD < step < ABSURD
    require(sound, "a chain's latent step is not a positive number of a usable size")
    if draws:
        _require_array(draws[LATENT], (None, walkers, count), "a chain's latent values")
        check_latent(rows, draws[LATENT])


def _check_samplers(recipe: Recipe, state: ChainState, sweeps: int) -> None:
    plan = recipe.plan
    require(
        [len(own) for own in state["samplers"]] == [plan.walkers] * len(plan.updates),
        "a chain lacks a state for each sampler and walker",
    )
    for update, own in zip(plan.updates, state["samplers"], strict=True):
        for each in own:
            _check_state(update.sampler, each, len(update.entries), recipe.warmup)
            if type(update.sampler) is MixtureNUTS:
                in_step = each["remaining"] == max(0, recipe.warmup - sweeps)
                require(in_step, "a sampler's count of warm-up sweeps is not its chain's")


def _check_chain(run: Run, state: ChainState, draws: Mapping[str, Array], size: int) -> None:
    recipe, plan = run.recipe, run.recipe.plan
    sweeps = whole_number(state["sweeps"], "a chain's count of sweeps", 0)
    require(sweeps <= run.sweeps, f"a chain has made {sweeps} of only {run.sweeps} sweeps")
    whole_number(state.get("failures", 0), "a chain's count of failures", 0)
    whole_number(state.get(other_modes.FIRST, 0), "a chain's first mode", 0)
    whole_number(state.get(pooling.KEY, 0), "a chain's last pooled sweep", 0)
    _check_generator(state["rng"])
    if recipe.problem.observation.has_latent:
        _check_rows(recipe, recipe.problem.observation, state[LATENT], draws)
    replicas = [state, *state.get("replicas", ())]
    require(len(replicas) == plan.tempering, f"a chain lacks some of {plan.tempering} replicas")
    for replica in replicas:
        _require_point(replica["x"], (plan.walkers, size), "a chain's position")
    if plan.tempering > 1:
        _require_array(gaps := state["gaps"], (plan.tempering - 1,), "a chain's gaps")
        require(np.all((gaps > 0) & (gaps <= WIDEST_GAP)), "a chain's powers do not fall in turn")
    shape = (max(0, sweeps - recipe.warmup) // recipe.thin, plan.walkers)
    require(isinstance(draws, dict), "a chain's draws are not named")
    if draws or shape[0]:
        _require_point(draws["u"], (*shape, recipe.problem.layout.size), "a chain's draws")
        _require_array(draws["lp"], shape, "a chain's log densities", False)
        _require_array(draws["failures"], shape, "a chain's failures")
    for name, array in draws.items():
        numbers = isinstance(name, str) and array.dtype.kind in "biuf"
        require(numbers and array.shape[:2] == shape, f"a chain's {name!r} does not fit its draws")
    _check_structures(recipe.problem.layout, state, draws)
    for replica in replicas:
        _check_samplers(recipe, replica, sweeps)


def _try_plan(recipe: Recipe) -> None:
    """Set the sweep up, which shows whether the approximation and the plan suit the model."""
    try:
        with serial_blas, contextlib.suppress(TooLargeError):
            for reparameterization in Sweeper(recipe).replicas[0].reparameterizations:
                reparameterization.covariance()
    except (ValueError, LookupError, TypeError) as error:
        raise FileFormatError(
            f"its plan or its Laplace approximation does not fit its model: {error}"
        ) from error


def check_run(run: Run, chains: int, stats: Mapping[str, Array], resuming: bool) -> None:
    recipe, plan, problem = run.recipe, run.recipe.plan, run.recipe.problem
    whole_number(run.draws, "the run's number of draws")
    whole_number(recipe.thin, "the run's thinning")
    whole_number(recipe.warmup, "the run's warm-up", 0)
    growing = whole_number(run.limit, "the run's limit", 0) > run.draws
    require(not growing or run.draws >= _LEAST_GROWING, "the run's limit does not fit its draws")
    require(len(run.segments) == chains, f"the run has {len(run.segments)} of {chains} chains")
    require(isinstance(plan.reflect, bool), "the plan's 'reflect' is neither true nor false")
    require(
        plan.integrated is None or problem.roots["mean"].depends == [plan.integrated],
        f"the plan integrates out {plan.integrated!r}, which is not the mean's parameter",
    )
    free = problem.layout.without(plan.integrated)
    require(plan.updates or (plan.structures and not free.size), "the plan has no updates")
    check_tempering(problem, plan)
    entries = set(free.entry_names())
    for update in plan.updates:
        _check_update(update, entries, plan.walkers)

    laplace, size = recipe.laplace, free.size
    _require_array(laplace["mode"], (size,), "the Laplace approximation's mode")
    if any(other_modes.FIRST in state for ((state, _),) in run.segments):
        _require_point(modes := laplace[other_modes.KEY], (None, size), "the array of modes")
        require(len(modes) and plan.walkers == 1, "the modes that its warm-up visits are unusable")
    if problem.observation.has_latent:
        _check_reference(laplace, len(problem.y))

    for ((state, draws),) in run.segments:
        _check_chain(run, state, draws, size)
    names = {frozenset(draws) for ((_, draws),) in run.segments if draws}
    require(len(names) < 2, "the chains record different statistics")
    if all(draws for ((_, draws),) in run.segments):
        lost = sorted(names.pop() - {"u", LATENT, *plan.structures, *stats})
        require(not lost, f"it lacks the statistics {lost}")
    if resuming or len(problem.z) <= _QUICK_SITES:
        _try_plan(recipe)
