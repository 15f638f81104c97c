"""Wall time and convergence of the default plan on the paper's four models.

python benchmarks/convergence.py DATA_DIR [MODEL ...] [--seeds 1 2 3] [--minutes M]

A run that has not stopped by itself in time is interrupted, and judged on its draws so far. The
time is one minute, or ten for the two models with knots.
`colorado_knots` starts one chain in each kind of mode, and gives each chain's share of the second.
Each model's fit of least R-hat is kept in output/, where the examples find it.
"""

import argparse
import signal
import sys
import warnings
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats
from common import timed

import nsgp

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import paper_models

MINUTES = {"colorado_knots": 10, "conus_nonstationary": 10}
# In the first kind the angle saturates its link. In the second it turns patch by patch.
ANGLES = [{"mean": 10, "sd": 1, "range": 3}, {"mean": 0, "sd": 15, "range": 0.2}]
STARTS = {"colorado_knots": [{f"anisotropy.angle.{k}": v for k, v in a.items()} for a in ANGLES]}


def field_diagnostics(fit):
    """The worst R-hat and bulk ESS over the five fields at every tenth station."""
    f = fit.fields(fit.model.data.iloc[::10])
    logs = np.log([f.sd, f.nugget, f.anisotropy[..., 0, 0], f.anisotropy[..., 1, 1]])
    series = np.moveaxis(np.concatenate([f.mean[None], logs]), -1, 0)
    return array_stats.rhat(series).max(), array_stats.ess(series, method="bulk").min()


def report(name, seed, seconds, fit):
    r_hat, ess = field_diagnostics(fit)
    summary = fit.summary()
    least, modes = summary.ess_bulk, ""
    if name in STARTS:
        modes = (
            f"; angle's range below 1: {(fit.draws['anisotropy.angle.range'] < 1).mean(1).round(2)}"
        )

    def total(name):
        return sum(x for key, x in fit.stats.items() if key.startswith(name))

    print(
        f"{name}, seed {seed}: {seconds:.0f} s, {fit.stats['lp'].shape[1]} draws"
        f"{', interrupted' * (not fit.complete)}; "
        f"fields R-hat {r_hat:.4f}, ESS {ess:.0f}; "
        f"parameters' R-hat {summary.r_hat.max():.3f}, "
        f"least ESS {least.min():.0f} ({least.idxmin()}), {3600 * least.min() / seconds:.0f} an "
        f"hour; {total('steps').mean():.0f} steps a draw, "
        f"{total('diverging').sum():.0f} divergent{modes}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("models", nargs="*", default=[m.__name__ for m in paper_models.MODELS])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--minutes", type=float)
    options = parser.parse_args()
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    Path("output").mkdir(exist_ok=True)
    warnings.simplefilter("ignore", nsgp.ConvergenceWarning)
    for name in options.models:
        least = np.inf
        for seed in options.seeds:

            def run(name=name, seed=seed):
                model = getattr(paper_models, name)(options.folder)
                return model.sample(seed=seed, progress=False, initial=STARTS.get(name))

            signal.alarm(int(60 * (options.minutes or MINUTES.get(name, 1))) - 1)
            seconds, fit = timed(run)
            signal.alarm(0)
            report(name, seed, seconds, fit)
            if (r_hat := fit.summary().r_hat.max()) < least:
                least = r_hat
                fit.save(f"output/{name}.h5", overwrite=True)


if __name__ == "__main__":
    main()
