"""Colorado's 1981 precipitation under the paper's two models: anisotropy and predictions."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import paper_models
from report import arguments, fitted, save

import nsgp


def draw_maps(fit, grid, name):
    prediction = fit.predict(grid, target="process", draws=200, seed=1)
    figure, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
    coords = grid[["Longitude", "Latitude"]]
    nsgp.plot.values(coords, grid.elevation, "Elevation", units="m", ax=axes[0, 0], cmap="Greys")
    nsgp.plot.ellipses(fit, grid, count=45, ax=axes[0, 0])
    nsgp.plot.field(fit, "range", grid, ax=axes[0, 1])
    nsgp.plot.mean(prediction, ax=axes[1, 0])
    nsgp.plot.sd(prediction, ax=axes[1, 1])
    save(figure, f"colorado-{name}")


def in_published_terms(fit):
    """Risser and Calder's (2015) parameters: log variances, and the sign with gamma12 >= 0."""
    draws = {name: x.reshape(x.shape[0] * x.shape[1], -1).T for name, x in fit.draws.items()}
    log_variance, psi = 2 * draws["sd.coefficients"], draws["anisotropy.psi"]
    gamma = draws["anisotropy.gamma"] * np.sign(draws["anisotropy.gamma"][1])
    terms = {f"beta{i}": x for i, x in enumerate(draws["mean.coefficients"])}
    terms["sigma0_squared"] = np.exp(log_variance[0])
    terms |= {f"alpha{i}": log_variance[i] for i in (1, 2, 3)}
    terms |= {f"gamma{i // 4 + 1}{i % 4 + 1}": x for i, x in enumerate(gamma)}
    terms |= {"psi11": psi[0], "psi22": psi[1]}
    terms["psi12"] = draws["anisotropy.correlation"][0] * np.sqrt(psi[0] * psi[1])
    table = pd.DataFrame(terms | {"tau_squared": draws["nugget.variance"][0]})
    return pd.DataFrame(
        {"mean": table.mean(), "lower95": table.quantile(0.025), "upper95": table.quantile(0.975)}
    )


def main():
    parser = arguments(__doc__)
    parser.add_argument("--models", nargs="+", default=["regression", "knots"])
    parser.add_argument("--published", help="a CSV of parameter, mean, lower95 and upper95")
    options = parser.parse_args()
    for name in options.models:
        fit = fitted(getattr(paper_models, f"colorado_{name}"), options.folder)
        print(fit)
        draw_maps(fit, paper_models.colorado_grid(options.folder), name)
        if name == "regression":
            tables = {"nsgp": in_published_terms(fit)}
            if options.published:
                tables["published"] = pd.read_csv(options.published, index_col="parameter")
            print(pd.concat(tables, axis=1).round(3).to_string())


if __name__ == "__main__":
    main()
