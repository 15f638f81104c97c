"""Import paths of release 0.1.0 whose contents have moved. Programs and pickles still use them.

Such programs may also write `nsgp.mcmc.plan` after a bare `import nsgp`, so every package is given
a `__getattr__` that imports its submodules on first use.
"""

import functools
import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module that is gone, and those that hold its names now. The first to have a name gives it.
HOMES = {
    "checking": "selection",
    "checks": "common.arguments",
    "component": "common.component",
    "inference": "",
    "inference.chain": "mcmc.chain",
    "inference.laplace": "laplace.approximation laplace.search",
    "inference.layout": "posterior.layout",
    "inference.log_posterior": "posterior.log_posterior",
    "inference.orchestrator": "mcmc.orchestrator posterior.problem laplace.search common.arguments",
    "inference.paths": "mcmc.reparameterizations",
    "inference.plan": "mcmc.plan mcmc.blocks mcmc.planner",
    "inference.posterior": "posterior.density posterior.mean",
    "inference.problem": "posterior.problem",
    "inference.reflection": "mcmc.reflection",
    "inference.surrogate": "laplace.surrogate laplace.hierarchy laplace.quadratic",
    "inference.transport": "mcmc.reparameterizations",
    "inference.tree": "posterior.tree",
    "parallel": "machine.parallel",
    "plot.checks": "plot.validation",
    "results": "",
    "results.diagnostics": "mcmc.diagnostics",
    "results.export": "summary.export",
    "results.forecaster": "predictive.forecaster",
    "results.loo": "validation.loo",
    "results.mixture": "predictive.mixture",
    "results.prediction": "predictive.prediction",
    "results.validation": "validation.scores",
    "samplers.glide": "samplers.gaussian_flow",
    "threads": "machine.threads",
}
# Single names that were renamed, or that left a module which is still there.
NAMES = {
    "data.formulas.check_rank": "data.standardize.check_rank",
    "data.sites.new_sites": "data.new_sites.new_sites",
    "fit.natural_draws": "posterior.draws.natural_draws",
    "inference.paths.Chart": "mcmc.reparameterizations.FullConditional",
    "inference.paths.PATHS": "mcmc.reparameterizations.BY_PATH",
    "inference.paths.Path": "mcmc.reparameterizations.Reparameterization",
    "inference.paths.Transported": "mcmc.reparameterizations.PartiallyNoncentred",
    "inference.reflection.Oriented": "mcmc.reflection.ReflectedPosterior",
    "results.diagnostics.WATCHED_SITES": "posterior.draws.WATCHED_SITES",
    "samplers.glide.Glide": "samplers.gaussian_flow.GaussianFlow",
    "samplers.glide.adapt_glide": "samplers.gaussian_flow.adapt_flow",
    "samplers.glide.start_glide": "samplers.gaussian_flow.start_flow",
    "storage.layout.table_from_plain": "storage.tables.table_from_plain",
    "storage.writer.check_storable": "fitting.files.check_storable",
}
_LEFT = {f"nsgp.{path.rpartition('.')[0]}" for path in NAMES}


def missing_attribute(module: str, name: str) -> Any:
    """A module's `__getattr__`: a submodule that is yet to be imported, or anything that moved."""
    possible = name.isidentifier() and not name.startswith("__")
    is_package = "__path__" in vars(sys.modules[module])
    # `_Importer` finds the submodules that are gone.
    if possible and is_package and importlib.util.find_spec(f"{module}.{name}"):
        return importlib.import_module(f"{module}.{name}")
    path = f"{module}.{name}".removeprefix("nsgp.")
    if path in NAMES:
        home, _, name = NAMES[path].rpartition(".")
        return getattr(importlib.import_module(f"nsgp.{home}"), name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def install() -> None:
    """Serve the old paths. `nsgp` itself calls `missing_attribute` from its own `__getattr__`."""
    # First, or a folder that an upgrade left with only its __pycache__ would pass for the package.
    sys.meta_path.insert(0, _Importer())
    for name in ("nsgp._ext", "nsgp.machine"):  # these are imported before this call
        _forward(sys.modules[name])


def _forward(module: ModuleType) -> None:
    vars(module)["__getattr__"] = functools.partial(missing_attribute, module.__name__)


class _Forwarding:
    """Stands in for a module's loader until it has given the module a `__getattr__`."""

    def __init__(self, spec: ModuleSpec) -> None:
        self.spec = spec
        self.loader: Any = spec.loader

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("loader"), name)

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = self.spec.loader = self.loader
        _forward(module)
        self.loader.exec_module(module)


class _Importer:
    """Builds each module in `HOMES`, and gives a `__getattr__` to packages and those in `_LEFT`."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "nsgp" or not old:
            return None
        if old in HOMES:
            return ModuleSpec(name, self, is_package=not HOMES[old])  # type: ignore[arg-type]
        # Only later finders, since an earlier one may be asking this one in the same way.
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            if hasattr(finder, "find_spec") and (spec := finder.find_spec(name, path, target)):
                if spec.loader and (spec.submodule_search_locations or name in _LEFT):
                    spec.loader = _Forwarding(spec)  # type: ignore[assignment]
                return spec
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        _forward(module)
        for home in HOMES[module.__name__.removeprefix("nsgp.")].split():
            for name, value in vars(importlib.import_module(f"nsgp.{home}")).items():
                if not name.startswith("__"):
                    vars(module).setdefault(name, value)
