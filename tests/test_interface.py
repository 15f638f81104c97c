"""The public interface is pinned and documented, imports point one way, and privacy holds.

After adding a name or an optional argument, run this file to rewrite data/interface.txt.
"""

import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import sources

import nsgp

PINNED = Path(__file__).parent / "data/interface.txt"
LAYERS = """moved machine.cgroups machine.affinity _ext errors common.extras machine.progress
common.arguments common.component machine.threads machine.notices spatial.matern fields priors
spatial data processes transforms laws families predictors likelihoods samplers entry_points
registry machine.parallel observation posterior storage laplace mcmc predictive fitting validation
summary automatic fit model loading selection grids plot sklearn testing"""
# Users receive these, and never build them.
RETURNED = {"Context", "Fit", "LogPosterior", "Plan", "Prediction", "Sites", "Update", "Validation"}


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def describe(name, item):
    if inspect.ismodule(item):
        for member in sorted(item.__all__):
            yield from describe(f"{name}.{member}", getattr(item, member))
        return
    assert inspect.getdoc(item), name
    if not inspect.isclass(item):
        yield name + signature(item)
    elif issubclass(item, BaseException):
        yield f"{name}: {', '.join(base.__name__ for base in item.__bases__)}"
    else:
        yield name + ("" if item.__name__ in RETURNED else signature(item.__init__))
        for member in sorted({*dir(item), *getattr(item, "__dataclass_fields__", ())}):
            value = getattr(item, member, None)
            if not member.startswith("_"):
                method = inspect.isfunction(value) or inspect.ismethod(value)
                yield f"{name}.{member}{signature(value) if method else ''}"


def interface():
    yield from describe("nsgp", nsgp)
    # What the estimator inherits changes with scikit-learn's version.
    estimator, name = nsgp.sklearn.SpatialRegressor, "nsgp.sklearn.SpatialRegressor"
    yield name + signature(estimator.__init__)
    for method in ("fit", "predict", "sample_y"):
        yield f"{name}.{method}{signature(getattr(estimator, method))}"


def test_signatures_are_pinned():
    assert list(interface()) == PINNED.read_text().splitlines()


def test_every_public_name_is_in_the_manual():
    lines = (Path(__file__).parents[1] / "docs/api.md").read_text().splitlines()
    # `from nsgp import *` must work without scikit-learn.
    names = {*nsgp.__all__, "sklearn"}
    assert {line[9:] for line in lines if line.startswith("::: nsgp.")} == names


def test_imports_point_one_way():
    found = sources.upward_imports(sources.read(nsgp), LAYERS.split())
    # A fit holds its model, and names the class for type checkers alone.
    assert found == [("nsgp.fit", "nsgp.model.Model", "annotation")]


@pytest.mark.parametrize(
    "text",
    [
        "from nsgp.mcmc.plan import Plan",
        "import nsgp.mcmc.plan",
        "from nsgp import errors, mcmc",
        "from nsgp import Plan",
        "import nsgp",
        "from ..mcmc import plan",
        "def f():\n    from nsgp.mcmc import plan",
        "if TYPE_CHECKING:\n    from nsgp.mcmc import plan",
    ],
)
def test_a_planted_upward_import_is_found(text):
    assert len(sources.upward_imports({"nsgp.posterior.planted": text}, LAYERS.split())) == 1


def test_no_module_touches_the_private_members_of_another():
    assert sources.trespasses(sources.read(nsgp)) == []


OWNER = """
class Base:
    _limit = 1

    def __init__(self):
        self._state = 0

    def _hook(self): ...

def _helper(base):
    return base._state, base._limit, base._hook(), getattr(base, "_state")
"""


@pytest.mark.parametrize(
    "text",
    [
        "def f(base):\n    return base._state",
        "def f(base):\n    base._state = 1",
        "def f(fit):\n    fit.base._hook()",
        "from p.owner import _helper",
        "from p import owner\nowner._helper(1)",
        "import numpy._core",
        "from scipy._lib import deprecation",
        "def f(base):\n    return getattr(base, '_state')",
        "def f(base):\n    return operator.attrgetter('inner._state')(base)",
        "def f(base):\n    return vars(base)['_state']",
        "def f(base):\n    return base.__dict__.get('_state')",
        "def f(base):\n    return base._Base__mangled",
        "from p.owner import Base\nclass A(Base):\n    def f(self):\n        return self._state",
        "from p.owner import Base\nclass A(Base):\n    def f(self):\n        self._state = 1",
        "from p.owner import Base\nclass A(Base): ...\nclass B(A):\n    def _hook(self): ...",
        "from p import owner\nclass A(owner.Base):\n    _limit = 2",
    ],
)
def test_a_planted_use_of_a_private_member_is_found(text):
    found = sources.trespasses({"p.owner": OWNER, "p.planted": text})
    assert [module for module, _ in found] == ["p.planted"]


def test_help_needs_no_extra():
    absent = "sys.modules.update(dict.fromkeys(['sklearn', 'geopandas', 'xarray', 'pyproj']))"
    code = f"import pydoc, sys; {absent}; import nsgp; print(pydoc.render_doc(nsgp))"
    assert "grid" in subprocess.check_output([sys.executable, "-c", code], text=True)


def test_slow_packages_load_lazily():
    slow = {"matplotlib", "h5py", "emcee", "formulaic", "arviz_stats", "distributed"}
    code = f"import sys, nsgp; print(*{slow} & set(sys.modules))"
    assert not subprocess.check_output([sys.executable, "-c", code], text=True).strip()


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n")
