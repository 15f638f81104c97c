"""Predictions against what was observed."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsgp.common.arguments import whole_number
from nsgp.fit import Fit
from nsgp.plot import arrangement, canvas, captions
from nsgp.plot.arrangement import Pattern
from nsgp.plot.panels import Layer, Panels
from nsgp.plot.style import for_patch, without_colour_scale
from nsgp.posterior.problem import problem_of
from nsgp.predictive.pit import quantile_residuals
from nsgp.predictive.prediction import Prediction, observed_values, pit_of, problem_of_prediction
from nsgp.validation.scores import Validation

Checked = Validation | Fit | Prediction


def _rows(result: Checked, observed: ArrayLike | None, pit: bool) -> tuple[pd.DataFrame, Any]:
    if isinstance(result, Prediction) == (observed is None):
        raise ValueError("give observed values with a Prediction, and with nothing else")
    if isinstance(result, Prediction):
        y = observed_values(result, observed)
        columns = {"observed": y, "mean": result.mean, "sd": result.sd}
        if pit:
            columns["pit"] = pit_of(result, y)
        elif problem_of_prediction(result).observation.has_latent:
            columns["residual"] = quantile_residuals(pit_of(result, y))
        return result.coords, columns
    validation = result.loo() if isinstance(result, Fit) else result
    return validation.coords, validation.pointwise


def _response(result: Checked) -> Any:
    return problem_of(result).spec.response if isinstance(result, Fit) else result.response


def calibration(
    result: Checked,
    observed: ArrayLike | None = None,
    *,
    bins: int = 10,
    title: str | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw the histogram of the probability integral transform (PIT), which should be flat.

    The PIT of a row is the predictive `P(Y <= y)` at its observed y. A U means that intervals are
    too narrow, and a hump too wide. The dashed lines hold 95% of the bars of a calibrated forecast
    with independent errors.

    For a discrete response the PIT is drawn between P(Y < y) and P(Y <= y), and for a censored row
    over the side of its limit, with a fixed seed.

    Args:
        result: A `Validation`, a `Fit` (for its `loo`), or a `Prediction`.
        observed: With a `Prediction`, the true values, (site,), in the response's units.
        bins: How many bars.
        title: In place of the default; "" for none.
        ax: Axes.
        **style: For the bars.
    """
    from scipy.stats import binom

    pit = np.asarray(_rows(result, observed, True)[1]["pit"])
    if not len(pit := pit[~np.isnan(pit)]):
        raise ValueError(
            "no site has both a prediction and an observed value. Check the table for missing "
            "covariates, and that `observed` belongs to its rows"
        )
    edges, ax = np.linspace(0, 1, whole_number(bins, "bins") + 1), canvas.new_axes(ax)
    look = for_patch(style, color=canvas.COLORS[0], edgecolor="white", label="these predictions")
    ax.hist(np.clip(pit, 0, 1), edges, density=True, **look)
    low, high = np.array(binom.interval(0.95, len(pit), 1 / bins)) * bins / len(pit)
    ax.axhline(1, color="black", linewidth=0.8, label="perfect calibration")
    band = {"color": canvas.COLORS[1], "linestyle": "--", "label": "95% of its bars"}
    ax.hlines([low, high], 0, 1, **band)
    ax.set(xlim=(0, 1), ylim=(0, 1.15 * ax.get_ylim()[1]))  # with room for the legend
    captions.legend(ax, loc="upper center", ncols=3, columnspacing=1)
    captions.entitle(np.ravel(ax), title, f"Calibration for {_response(result)}", False)
    captions.label(ax, xlabel="probability integral transform", ylabel="density")
    return ax


def _diverging(low: float, high: float) -> dict[str, Any]:
    return {"cmap": "coolwarm", "vmin": low, "vmax": high}


def residuals(
    result: Checked,
    observed: ArrayLike | None = None,
    *,
    time: Any = None,
    title: str | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Map `(observed - mean) / sd`. Regions of large or small values suggest a varying SD.

    They have no unit, and the colours run from -3 to 3. With a family, it maps the normal scores of
    the randomised PIT (Dunn and Smyth 1996), which are standard normal under the model even for a
    binary response.

    Args:
        result: A `Validation`, a `Fit` (for its `loo`), or a `Prediction`.
        observed: With a `Prediction`, the true values, (site,), in the response's units.
        time: Selects the rows at one time, or at each of a list. Without it, stations with more
            than 12 times get a pair of maps: the root mean square (RMS) of each one's residuals,
            which should be near 1, and their mean, which should be near 0.
        title: In place of the default, of the first map of a pair; "" for none.
        ax: Axes, one for each time, or a pair. A single one gets the first of a pair.
        **style: For matplotlib.
    """
    coords, rows = _rows(result, observed, False)
    if "residual" in rows:
        name, standard = "quantile residual", np.asarray(rows["residual"])
    else:
        name = "standardised residual"
        with np.errstate(all="ignore"):
            standard = np.asarray((rows["observed"] - rows["mean"]) / rows["sd"])
    # One time's residuals are mostly noise, but a station's record shows its spread and bias.
    arranged = arrangement.of_rows(coords, time, ax, averaged=[Pattern.MANY, Pattern.UNSHARED])
    panels, heading = Panels(coords, arranged, ax), f"Residuals of {_response(result)}"
    if arranged.stations is None:
        look = _diverging(-3, 3) if panels.are_maps else {"linestyle": "", "marker": "."}
        return panels.draw(ax, Layer(standard, name, heading, style, look), title)
    rms, means = np.sqrt(arranged.averages(standard**2)), arranged.averages(standard)
    spread = Layer(rms, f"RMS of {name}s", heading, style, _diverging(0, 2))
    plain = without_colour_scale(style)
    bias = Layer(means, f"mean of {name}s", "Each station's bias", plain, _diverging(-1, 1))
    return panels.draw_pair(ax, spread, bias, title)
