"""Import paths of release 0.1.0 whose contents have moved. Programs and pickles still use them."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module that is gone, and those that hold its names now. The first to have a name gives it.
HOMES = {
    "checking": "cross_validation",
    "checks": "arguments",
    "inference": "",
    "inference.chain": "mcmc.chain",
    "inference.laplace": "laplace.approximation laplace.search",
    "inference.layout": "posterior.layout",
    "inference.log_posterior": "posterior.log_posterior",
    "inference.orchestrator": "mcmc.orchestrator posterior.problem laplace.search arguments",
    "inference.paths": "mcmc.reparameterizations",
    "inference.plan": "mcmc.plan mcmc.blocks mcmc.planner",
    "inference.posterior": "posterior.density",
    "inference.problem": "posterior.problem",
    "inference.reflection": "mcmc.reflection",
    "inference.surrogate": "laplace.surrogate",
    "inference.transport": "mcmc.transport",
    "inference.tree": "posterior.tree",
    "plot.checks": "plot.validation",
    "samplers.glide": "samplers.gaussian_flow",
}


def submodule(package: str, name: str) -> ModuleType:
    """For a package's `__getattr__`: a module that importing the package used to import too."""
    if f"{package}.{name}".removeprefix("nsgp.") not in HOMES:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return importlib.import_module(f"{package}.{name}")


class _Importer:
    """Makes a module that is gone when it is first imported."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "nsgp" or old not in HOMES:
            return None
        return ModuleSpec(name, self, is_package=not HOMES[old])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(module)
        names["__getattr__"] = lambda name: submodule(module.__name__, name)
        for home in HOMES[module.__name__.removeprefix("nsgp.")].split():
            for name, value in vars(importlib.import_module(f"nsgp.{home}")).items():
                if not name.startswith("__"):
                    names.setdefault(name, value)


# First, or a folder that an upgrade left with only its __pycache__ would pass for the package.
sys.meta_path.insert(0, _Importer())
