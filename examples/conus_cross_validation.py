"""Ten-fold cross-validation of the CONUS models. It needs the three plugins that it names."""

import time

import numpy as np
import paper_models
from paper_models import conus_model
from report import arguments

import nsgp
from nsgp import Componentwise, KnotGP, Linear


def predictive_process(folder):
    return conus_model(folder, nsgp.create("predictive_process", knots=237))


def mixture(folder):
    blend = nsgp.create("mixture", 9)
    anisotropy = nsgp.create("mixture_anisotropy", 9)
    return conus_model(folder, sd=blend, nugget=blend, anisotropy=anisotropy)


def treed(folder):
    return conus_model(folder, nsgp.create("treed_gp"))


def splines(folder):
    """Ours: smooth surfaces and elevation in the SD and the ranges, and a varying nugget."""
    surface = Linear(
        "bs(longitude, df=6) + bs(latitude, df=3) + scale(Xelevation) "
        "+ scale(Xelevation):scale(longitude)"
    )
    nugget = Linear("scale(Xelevation) * scale(longitude)")
    anisotropy = Componentwise(surface, angle=nsgp.Constant())
    return conus_model(folder, nsgp.NNGP(), sd=surface, nugget=nugget, anisotropy=anisotropy)


def varying_nugget(folder):
    """Ours: the paper's structure without its bound, a smoother kernel, and a varying nugget."""
    anisotropy = Componentwise(Linear("scale(Xelevation) * scale(longitude)"), angle="constant")
    fields = {"sd": KnotGP(40), "nugget": KnotGP(15), "anisotropy": anisotropy}
    return conus_model(folder, nsgp.NNGP(), smoothness=0.8, **fields)


MODELS = {
    "isotropic": conus_model,
    "stationary": paper_models.conus_stationary,
    "nonstationary": paper_models.conus_nonstationary,
    "predictive_process": predictive_process,
    "mixture": mixture,
    "treed": treed,
    "splines": splines,
    "varying_nugget": varying_nugget,
}
# A tree has no Laplace fit. Each chain stays with one family of trees, so several short ones serve.
SAMPLED = {"treed": {"method": "mcmc", "chains": 4, "warmup": 400, "draws": 100}}


def main():
    parser = arguments(__doc__)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--method", default="laplace", choices=["laplace", "mcmc"])
    options = parser.parse_args()
    results = {}
    for name in options.models:
        model, began = MODELS[name](options.folder), time.perf_counter()
        folds = np.random.default_rng(2018).permutation(len(model.data)) % 10
        settings = SAMPLED.get(name, {"method": options.method})
        results[name] = nsgp.cross_validate(model, folds, seed=1, **settings)
        scores = results[name].scores.round(4).to_dict()
        print(f"{name}, {time.perf_counter() - began:.0f} s: {scores}", flush=True)
    print(nsgp.compare(results, "crps").round(4).to_string())


if __name__ == "__main__":
    main()
