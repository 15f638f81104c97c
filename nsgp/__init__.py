"""Bayesian inference for nonstationary Gaussian processes, after Risser and Turek (2020).

The public interface is the names here, `nsgp.plot`, `nsgp.sklearn` and `nsgp.testing`. Other
modules are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

# `_ext` and `threads` load the OpenMP runtimes, and must do so before anything else can.
from nsgp import _ext, moved
from nsgp.machine import threads as _threads  # noqa: F401

if TYPE_CHECKING:
    from nsgp import plot, priors, testing  # noqa: F401
    from nsgp.common.arguments import require_memory
    from nsgp.data.sites import Sites
    from nsgp.errors import (
        ConvergenceWarning,
        DataWarning,
        FileFormatError,
        PluginError,
        TooLargeError,
    )
    from nsgp.families.base import Family
    from nsgp.families.binomial import Binomial
    from nsgp.families.censored import Censored
    from nsgp.families.counts import NegativeBinomial, Poisson
    from nsgp.families.student import StudentT
    from nsgp.fields import Fields
    from nsgp.fit import Fit
    from nsgp.grids import grid
    from nsgp.laws.base import Latent, Law
    from nsgp.likelihoods.base import BoundLikelihood, InformationRoot, Likelihood
    from nsgp.likelihoods.exact import Exact
    from nsgp.likelihoods.nngp import NNGP
    from nsgp.likelihoods.parametric import ParametricLikelihood
    from nsgp.likelihoods.sgv import SGV
    from nsgp.loading import load, resume
    from nsgp.mcmc.plan import Plan, Update
    from nsgp.model import Model
    from nsgp.posterior.log_posterior import LogPosterior
    from nsgp.predictive.prediction import Prediction
    from nsgp.predictors.adaptive import AdaptiveKriging
    from nsgp.predictors.base import KrigingProblem, Predictor
    from nsgp.predictors.exact import ExactKriging
    from nsgp.predictors.joint import JointVecchia
    from nsgp.predictors.local import LocalKriging
    from nsgp.priors import Gamma, HalfNormal, InverseGamma, LogNormal, Normal, Prior, Uniform
    from nsgp.processes.additive import Additive
    from nsgp.processes.axiswise import Axiswise
    from nsgp.processes.base import Child, Context, Parameter, ParameterProcess
    from nsgp.processes.bounds import Bounds
    from nsgp.processes.componentwise import Componentwise
    from nsgp.processes.constant import Constant, Fixed
    from nsgp.processes.covariance_regression import CovarianceRegression
    from nsgp.processes.groups import Groups
    from nsgp.processes.isotropic import Isotropic
    from nsgp.processes.knot_gp import KnotGP
    from nsgp.processes.linear import Linear
    from nsgp.processes.matrix_log import MatrixLog
    from nsgp.processes.multiscale import BoundedMultiscale, Multiscale
    from nsgp.processes.offset import Offset
    from nsgp.processes.smooth import Smooth
    from nsgp.processes.structure import Structure, StructureTarget
    from nsgp.processes.sum import Sum
    from nsgp.processes.term import Term
    from nsgp.registry import available, create, register
    from nsgp.samplers.base import Sampler, Target
    from nsgp.samplers.ensemble import Ensemble
    from nsgp.samplers.mixture_nuts import MixtureNUTS
    from nsgp.samplers.mode_jump import ModeJump
    from nsgp.samplers.nuts import NUTS
    from nsgp.samplers.random_walk import BlockRandomWalk, RandomWalk
    from nsgp.samplers.scale_move import ScaleMove
    from nsgp.samplers.slice import FactorSlice, Slice
    from nsgp.selection import compare, cross_validate
    from nsgp.spatial.kernel import covariance
    from nsgp.transforms.choices import BoxCox, SinhArcsinh
    from nsgp.validation.scores import Validation

__version__ = "0.1.0"

__all__ = [
    "NNGP",
    "NUTS",
    "SGV",
    "AdaptiveKriging",
    "Additive",
    "Axiswise",
    "Binomial",
    "BlockRandomWalk",
    "BoundLikelihood",
    "BoundedMultiscale",
    "Bounds",
    "BoxCox",
    "Censored",
    "Child",
    "Componentwise",
    "Constant",
    "Context",
    "ConvergenceWarning",
    "CovarianceRegression",
    "DataWarning",
    "Ensemble",
    "Exact",
    "ExactKriging",
    "FactorSlice",
    "Family",
    "Fields",
    "FileFormatError",
    "Fit",
    "Fixed",
    "Gamma",
    "Groups",
    "HalfNormal",
    "InformationRoot",
    "InverseGamma",
    "Isotropic",
    "JointVecchia",
    "KnotGP",
    "KrigingProblem",
    "Latent",
    "Law",
    "Likelihood",
    "Linear",
    "LocalKriging",
    "LogNormal",
    "LogPosterior",
    "MatrixLog",
    "MixtureNUTS",
    "ModeJump",
    "Model",
    "Multiscale",
    "NegativeBinomial",
    "Normal",
    "Offset",
    "Parameter",
    "ParameterProcess",
    "ParametricLikelihood",
    "Plan",
    "PluginError",
    "Poisson",
    "Prediction",
    "Predictor",
    "Prior",
    "RandomWalk",
    "Sampler",
    "ScaleMove",
    "SinhArcsinh",
    "Sites",
    "Slice",
    "Smooth",
    "Structure",
    "StructureTarget",
    "StudentT",
    "Sum",
    "Target",
    "Term",
    "TooLargeError",
    "Uniform",
    "Update",
    "Validation",
    "available",
    "build_info",
    "compare",
    "covariance",
    "create",
    "cross_validate",
    "grid",
    "load",
    "plot",
    "register",
    "require_memory",
    "resume",
    "testing",
]

# The module that gives each name, which is imported when the name is first used.
_EXPORTS = {
    "common.arguments": "require_memory",
    "data.sites": "Sites",
    "errors": "ConvergenceWarning DataWarning FileFormatError PluginError TooLargeError",
    "families.base": "Family",
    "families.binomial": "Binomial",
    "families.censored": "Censored",
    "families.counts": "NegativeBinomial Poisson",
    "families.student": "StudentT",
    "fields": "Fields",
    "fit": "Fit",
    "grids": "grid",
    "laws.base": "Latent Law",
    "likelihoods.base": "BoundLikelihood InformationRoot Likelihood",
    "likelihoods.exact": "Exact",
    "likelihoods.nngp": "NNGP",
    "likelihoods.parametric": "ParametricLikelihood",
    "likelihoods.sgv": "SGV",
    "loading": "load resume",
    "mcmc.plan": "Plan Update",
    "model": "Model",
    "posterior.log_posterior": "LogPosterior",
    "predictive.prediction": "Prediction",
    "predictors.adaptive": "AdaptiveKriging",
    "predictors.base": "KrigingProblem Predictor",
    "predictors.exact": "ExactKriging",
    "predictors.joint": "JointVecchia",
    "predictors.local": "LocalKriging",
    "priors": "Gamma HalfNormal InverseGamma LogNormal Normal Prior Uniform",
    "processes.additive": "Additive",
    "processes.axiswise": "Axiswise",
    "processes.base": "Child Context Parameter ParameterProcess",
    "processes.bounds": "Bounds",
    "processes.componentwise": "Componentwise",
    "processes.constant": "Constant Fixed",
    "processes.covariance_regression": "CovarianceRegression",
    "processes.groups": "Groups",
    "processes.isotropic": "Isotropic",
    "processes.knot_gp": "KnotGP",
    "processes.linear": "Linear",
    "processes.matrix_log": "MatrixLog",
    "processes.multiscale": "BoundedMultiscale Multiscale",
    "processes.offset": "Offset",
    "processes.smooth": "Smooth",
    "processes.structure": "Structure StructureTarget",
    "processes.sum": "Sum",
    "processes.term": "Term",
    "registry": "available create register",
    "samplers.base": "Sampler Target",
    "samplers.ensemble": "Ensemble",
    "samplers.mixture_nuts": "MixtureNUTS",
    "samplers.mode_jump": "ModeJump",
    "samplers.nuts": "NUTS",
    "samplers.random_walk": "BlockRandomWalk RandomWalk",
    "samplers.scale_move": "ScaleMove",
    "samplers.slice": "FactorSlice Slice",
    "selection": "compare cross_validate",
    "spatial.kernel": "covariance",
    "transforms.choices": "BoxCox SinhArcsinh",
    "validation.scores": "Validation",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}


def build_info() -> dict[str, Any]:
    """Return the instruction set in use (`simd`), the `available` ones, `openmp` and `threads`."""
    return {
        "simd": _ext.SELECTED,
        "available": list(_ext.AVAILABLE),
        "openmp": _ext.cpu.has_openmp(),
        "threads": _ext.cpu.max_threads(),
    }


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        return moved.missing_attribute(__name__, name)
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    import pkgutil

    # `help` loads all that is listed, and `sklearn` may lack its extra.
    modules = {found.name for found in pkgutil.iter_modules(__path__)} - {"sklearn"}
    return sorted({*globals(), *__all__, *modules})


moved.install()
