"""A run as the plain values that a file holds, and back, even from an earlier release."""

from dataclasses import replace
from typing import Any

from nsgp.common.arguments import whole_number
from nsgp.errors import ConvergenceWarning, warn
from nsgp.mcmc.chain import ChainState, Recipe, Segment
from nsgp.mcmc.orchestrator import Run
from nsgp.mcmc.plan import Plan, Update
from nsgp.posterior.problem import Problem
from nsgp.samplers.gaussian_flow import start_flow
from nsgp.samplers.nuts import NUTS
from nsgp.storage.consistency import require


def updates_to_plain(plan: Plan) -> list[dict[str, Any]]:
    return [vars(update) for update in plan.updates]


def run_to_plain(run: Run) -> dict[str, Any]:
    recipe, chains = run.recipe, range(len(run.segments))
    return {
        "draws": run.draws,
        "limit": run.limit,
        "warmup": recipe.warmup,
        "thin": recipe.thin,
        "updates": updates_to_plain(recipe.plan),
        "integrated": recipe.plan.integrated,
        "reflect": recipe.plan.reflect,
        "tempering": recipe.plan.tempering,
        "laplace": recipe.laplace,
        "chains": [{"state": _stored(run.state(i)), "draws": run.chain_draws(i)} for i in chains],
    }


def _stored(state: ChainState) -> ChainState:
    """A file has a state's first flag as `flipped`, and the others as `more_flips`."""
    stored = dict(state)
    more, first = divmod(stored.pop("flags"), 2)
    if "replicas" in state:
        stored["replicas"] = list(map(_stored, state["replicas"]))
    return stored | {"flipped": bool(first), "more_flips": more}


def _restored(stored: ChainState) -> ChainState:
    """The inverse of `_stored`."""
    state = {**stored}
    require(isinstance(state["flipped"], bool), "a chain's 'flipped' is neither true nor false")
    more = whole_number(state.pop("more_flips", 0), "a chain's more_flips", 0)
    state["flags"] = state.pop("flipped") + 2 * more
    if "replicas" in state:
        state["replicas"] = list(map(_restored, state["replicas"]))
    return state


def run_from_plain(stored: Any, problem: Problem, walkers: int) -> Run:
    updates = tuple(Update(**each) for each in stored["updates"])
    plan = Plan(updates, stored["integrated"], walkers, stored["reflect"], stored["tempering"])
    plan = replace(plan, structures=tuple(problem.layout.structures))
    recipe = Recipe(problem, plan, stored["laplace"], stored["warmup"], stored["thin"])
    _warn_of_early_bias(recipe)
    segments = [[Segment(_restored(chain["state"]), chain["draws"])] for chain in stored["chains"]]
    run = Run(recipe, stored["draws"], segments, stored["limit"])
    _complete_early_states(run)
    return run


def _warn_of_early_bias(recipe: Recipe) -> None:
    """The first release carried shared weights along twice, or with the wrong density."""
    early = "origin" in recipe.laplace and "leaves" not in recipe.laplace  # its arrays' names
    if not early or all(u.path != "transported" for u in recipe.plan.updates):
        return
    nodes = [n for n in recipe.problem.nodes() if not n.children and not n.process.matrix]
    uses = [name for node in nodes for name in node.names.values()]
    for name, parameter in recipe.problem.layout.parameters.items():
        if parameter.latent and uses.count(name) > 1:
            warn(
                f"This run was begun by an earlier nsgp, whose default plan was wrong for "
                f"shared latent weights such as {name}. Further draws are right, but those "
                "made then are biased: sample afresh with fit.model.sample()",
                ConvergenceWarning,
            )


def _complete_early_states(run: Run) -> None:
    """Give a Gaussian flow to each NUTS that was saved without one.

    Any centre is valid. A whitened block's is zero, and another's is where the chain stands.
    """
    plan = run.recipe.plan
    entries = run.recipe.problem.layout.without(plan.integrated).entry_names()
    for ((chain, _),) in run.segments:
        # Lists of unequal lengths are left for `check_run` to name.
        for update, states in zip(plan.updates, chain["samplers"], strict=False):
            for x, state in zip(chain["x"], states, strict=False):
                if isinstance(update.sampler, NUTS) and _lacks_flow(state):
                    point = x[[entries.index(entry) for entry in update.entries]]
                    centre = 0 * point if update.path == "whitened" else point
                    state.update(start_flow(centre, state["root"]) | state)
                    # Without a flow, the state was not known as NUTS's when its keys were read.
                    state["first_log_step"] = state.pop("anchor")


def _lacks_flow(state: Any) -> bool:
    return isinstance(state, dict) and "root" in state and "centre" not in state
