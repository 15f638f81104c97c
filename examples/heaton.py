"""The satellite competition of Heaton et al. (2019): land temperatures under clouds.

With --validate, candidates are scored on training rows alone, under a mirror image of the clouds.
Without it, the chosen model is fitted to all 105,569 training cells and scored on the hidden ones.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from report import arguments, save

import nsgp
from nsgp import Componentwise, Constant, KnotGP, Linear

COORDS = ["Lon", "Lat"]
TREND = Linear("Lon + Lat")
CANDIDATES = {
    "stationary": {"mean": TREND, "anisotropy": Componentwise(Constant())},
    "constant mean": {"anisotropy": Componentwise(Constant())},
    "smoother": {"mean": TREND, "anisotropy": Componentwise(Constant()), "smoothness": 0.7},
    "rougher": {"mean": TREND, "anisotropy": Componentwise(Constant()), "smoothness": 0.4},
    "rougher, knot SD": {
        "mean": TREND,
        "sd": KnotGP(24),
        "anisotropy": Componentwise(Constant()),
        "smoothness": 0.4,
    },
    "knot SD and range": {
        "mean": TREND,
        "sd": KnotGP(24),
        "anisotropy": Componentwise(Linear("Lon * Lat"), angle=Constant()),
    },
    "knot SD": {"mean": TREND, "sd": KnotGP(24), "anisotropy": Componentwise(Constant())},
}
CHOSEN = "knot SD"


def fit_and_score(name, known, hidden):
    began = time.perf_counter()
    options = {"likelihood": nsgp.NNGP(15)} | CANDIDATES[name]
    fit = nsgp.Model(known, "MaskTemp", COORDS, **options).approximate(20, seed=1)
    fitted = time.perf_counter()
    prediction = fit.predict(hidden, draws=10, seed=1)
    s = prediction.scores(hidden.TrueTemp).mean()
    print(
        f"{name}: MAE {s.mae:.3f}, RMSE {s.mspe**0.5:.3f}, CRPS {s.crps:.3f}, interval score "
        f"{s.interval_score:.2f}, coverage {s.coverage:.3f}; fit {fitted - began:.0f} s, "
        f"prediction and scores {time.perf_counter() - fitted:.0f} s",
        flush=True,
    )
    return fit, prediction


def mirrored_clouds(cells):
    """The pattern of missing cells, with north and south exchanged."""
    i, j = (pd.factorize(cells[name].round(4), sort=True)[0] for name in COORDS)
    cloudy = np.zeros((i.max() + 1, j.max() + 1), dtype=bool)
    cloudy[i, j] = cells.MaskTemp.isna()
    return cloudy[i, j.max() - j]


def main():
    parser = arguments(__doc__)
    parser.add_argument("--validate", nargs="*", choices=list(CANDIDATES), metavar="CANDIDATE")
    options = parser.parse_args()
    cells = pd.read_csv(options.folder / "heaton_satellite.csv.gz")
    seen = cells.MaskTemp.notna()
    if options.validate is not None:
        covered, training = mirrored_clouds(cells)[seen], cells[seen]
        for name in options.validate or CANDIDATES:
            fit_and_score(name, training[~covered], training[covered])
        return

    hidden = cells[~seen & cells.TrueTemp.notna()]
    fit, prediction = fit_and_score(CHOSEN, cells[seen], hidden)
    print(fit)
    filled = cells.MaskTemp.fillna(pd.Series(prediction.mean, hidden.index))
    spread = pd.Series(prediction.sd, hidden.index).reindex(cells.index)
    figure, axes = plt.subplots(2, 2, figsize=(12, 7), layout="constrained")
    scale = {"label": "temperature", "units": "°C", "vmin": 34, "vmax": 53}
    nsgp.plot.values(cells[COORDS], cells.MaskTemp, title="Observed", ax=axes[0, 0], **scale)
    nsgp.plot.values(cells[COORDS], filled, title="Clouds filled", ax=axes[0, 1], **scale)
    nsgp.plot.values(
        cells[COORDS], spread, "Predictive SD", units="°C", ax=axes[1, 0], cmap="cividis"
    )
    nsgp.plot.field(fit, "sd", cells, draws=10, units="°C", ax=axes[1, 1])
    save(figure, "heaton")


if __name__ == "__main__":
    main()
