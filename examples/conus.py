"""Fit the paper's nonstationary model to 2,311 rain gauges, and map the 13,073 grid cells."""

import matplotlib.pyplot as plt
import paper_models
from report import arguments, fitted, save

import nsgp

parser = arguments(__doc__)
parser.add_argument("--approximate", action="store_true", help="a Laplace fit, in seconds")
options = parser.parse_args()

if options.approximate:
    fit = paper_models.conus_nonstationary(options.folder).approximate(seed=1)
else:
    fit = fitted(paper_models.conus_nonstationary, options.folder)
print(fit)

grid = paper_models.conus_grid(options.folder)
prediction = fit.predict(grid, target="process", seed=1)
figure, axes = plt.subplots(2, 2, figsize=(13, 7), layout="constrained")
nsgp.plot.mean(prediction, ax=axes[0, 0])
nsgp.plot.sd(prediction, ax=axes[0, 1])
nsgp.plot.field(fit, "sd", grid, ax=axes[1, 0])
nsgp.plot.field(fit, "range", grid, ax=axes[1, 1])
save(figure, "conus")
save(nsgp.plot.coefficients(fit, "anisotropy.eigenvalue*").figure, "conus-coefficients")
