"""Pictures of series, fits and forecasts. Each function returns a Matplotlib figure; they need the extra `plot`."""

import string
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._analysis.diagnostics import autocorrelations
from ._api.results.auto_result import AutoResult
from ._api.results.base import record_of
from ._api.results.figures import ACCENT, FAINT, INK, correlogram, new_figure, time_axis, write_label
from ._api.results.fit_result import FitResult
from ._api.results.forecast import Forecast
from ._api.results.joint_result import JointResult
from ._api.results.panel_result import position_of
from ._api.results.summary import title_of
from ._core.checks import as_levels, check_whole, plain_numbers
from ._core.limits import MOST_LAGS
from ._core.text import printable
from ._data.covariates import Covariates
from ._data.layouts import as_series
from ._data.times.calendar import time_label
from ._data.times.timing import Timing
from ._data.values import signed_counts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "components",
    "decay",
    "diagnostics",
    "fan_chart",
    "forecast_pmf",
    "hidden_counts",
    "random_effects",
    "series",
]
#: The most series that an axis names, and the most distances that get a point each.
_MOST_NAMED = 40


def _label_of(name: Hashable) -> Hashable:
    """What the axis of a series' counts is called."""
    return "count" if name is None or name == "" else name


@plain_numbers
def series(y: object, lags: int = 25, residuals: ArrayLike | None = None) -> "Figure":
    """Draw the counts, with their autocorrelations (ACF) and partial autocorrelations (PACF).

    Args:
        y: one series, as for `fit`.
        lags: how many lags to show.
        residuals: values to take the correlations of instead, such as the residuals of a seasonal fit at order 0.

    Returns:
        A Matplotlib figure.

    Raises:
        ValueError: if `y` is not one series of counts, or is constant.
    """
    from scipy.linalg import solve_toeplitz

    with signed_counts(True):
        panel = as_series(y, Covariates(), Timing())
    values = np.asarray(panel.counts if residuals is None else residuals, float)
    count = int(np.sum(~np.isnan(values)))
    check_whole("lags", lags, 1, MOST_LAGS)
    acf = np.append(1, autocorrelations(values, min(lags, count - 1))[0])
    pacf = np.array([solve_toeplitz(acf[:lag], acf[1 : lag + 1])[-1] for lag in range(1, len(acf))])
    figure, axes = new_figure("aa;bc", 9, 5.5)
    axes["a"].plot(time_axis(axes["a"], panel.times(0)), panel.counts, color=INK, linewidth=0.9)
    axes["a"].set(ylim=(None if (panel.counts < 0).any() else 0, None))
    write_label(axes["a"].yaxis.label, _label_of(panel.ids[0]))
    suffix = "" if residuals is None else " of the residuals"
    correlogram(axes["b"], acf[1:], count, f"ACF{suffix}")
    correlogram(axes["c"], pacf, count, f"PACF{suffix}")
    return figure


@plain_numbers
def fan_chart(
    forecast: Forecast, levels: float | Iterable[float] = (50, 80, 95), history: int | None = None
) -> "Figure":
    """Draw the last counts, and the forecast's median inside its intervals.

    Args:
        forecast: what `get_forecast` or `get_prediction` returned.
        levels: the intervals' percentages.
        history: how many of the last counts to show; by default four for each step, and at least 60.

    Returns:
        A Matplotlib figure.

    Raises:
        ValueError: if a level is not from 1 to below 100.
    """
    levels = as_levels(levels)
    if history is not None:
        check_whole("history", history, 0)
    figure, axes = new_figure("a", 9, 4)
    prediction = record_of(forecast)
    axis = axes["a"]
    y = prediction.fit.y
    if history is None:
        history = max(4 * len(forecast.index), 60)
    first = max(len(y) - history, 0)
    shown = y.iloc[first:]
    if not prediction.total:
        past = time_axis(axis, shown.index, first)
        axis.plot(past, shown, ".-", color=INK, linewidth=0.9, markersize=3, label="observed")
    times = time_axis(axis, forecast.index)
    for rank, level in enumerate(levels[::-1]):
        lower, upper = forecast.conf_int(1 - level / 100).to_numpy().T
        shade: dict[str, Any] = {"color": ACCENT, "alpha": 0.15 + 0.08 * rank, "label": f"{level:g}%"}
        if len(times) == 1:
            axis.vlines(times, lower, upper, linewidth=8, **shade)
        else:
            axis.fill_between(times, lower, upper, step="mid", linewidth=0, **shade)
    axis.plot(times, forecast.median, ".-", color=ACCENT, markersize=4, label="median")
    axis.set(ylim=(None if forecast.support[0] < 0 or shown.min() < 0 else 0, None))
    write_label(axis.yaxis.label, "running total" if prediction.total else _label_of(y.name))
    write_label(axis.set_title(""), title_of(prediction.fit))
    axis.locator_params(axis="y", integer=True)
    figure.legend(loc="outside lower center", ncols=len(levels) + 2, frameon=False)
    return figure


@plain_numbers
def forecast_pmf(forecast: Forecast, step: int = 1, alpha: float = 0.05) -> "Figure":
    """Draw the probability of each count at one step of a forecast.

    Args:
        forecast: what `get_forecast` or `get_prediction` returned.
        step: counted from 1.
        alpha: the counts in the 1 - alpha interval are marked.

    Returns:
        A Matplotlib figure.

    Raises:
        ValueError: if the forecast has no such step, or no prediction there.
    """
    check_whole("step", step, 1, len(forecast.index))
    if np.isnan(forecast.predicted_mean.iloc[step - 1]):
        raise ValueError(f"there is no prediction for {time_label(forecast.index[step - 1])}")
    figure, axes = new_figure("a", 7, 3.5)
    first, last = forecast.quantile([1e-4, 1 - 1e-4]).iloc[step - 1].astype(int)
    lower, upper = forecast.conf_int(alpha).iloc[step - 1]
    shown = (forecast.support >= first) & (forecast.support <= last)
    counts = forecast.support[shown]
    pmf = forecast.pmf[step - 1, shown]
    inside = (counts >= lower) & (counts <= upper)
    width = 0.85 if len(counts) < 150 else 1
    axes["a"].bar(counts[inside], pmf[inside], width, color=ACCENT, label=f"{100 * (1 - alpha):g}% interval")
    axes["a"].bar(counts[~inside], pmf[~inside], width, color=FAINT)
    axes["a"].set(xlabel="count", ylabel="probability")
    write_label(axes["a"].set_title(""), f"Forecast for {time_label(forecast.index[step - 1])}")
    axes["a"].locator_params(axis="x", integer=True)
    axes["a"].legend(frameon=False)
    return figure


@plain_numbers
def hidden_counts(result: FitResult, alpha: float = 0.05, pool: bool = False) -> "Figure":
    """Draw what was seen, over the mean and the interval of each true count given all the data.

    Args:
        result: a fit that sums over hidden counts.
        alpha: the intervals have the level 1 - alpha.
        pool: for `inarma`, draw the hidden pool instead.

    Returns:
        A Matplotlib figure.

    Raises:
        ValueError: as for `FitResult.hidden_counts`.
    """
    hidden = result.hidden_counts(pool)
    fit = record_of(result)
    figure, axes = new_figure("a", 9, 4)
    axis = axes["a"]
    lower, upper = hidden.conf_int(alpha).to_numpy().T
    times = time_axis(axis, fit.times)
    width = np.clip(400 / len(times), 1, 5)
    axis.vlines(times, lower, upper, color=ACCENT, alpha=0.3, linewidth=width, label=f"{100 * (1 - alpha):g}% interval")
    subject = "pool" if pool else "true count"
    axis.plot(times, hidden.predicted_mean, color=ACCENT, linewidth=0.9, label=f"mean of the {subject}")
    bound_signs = np.minimum(fit.covariates[:, -1], 2) if fit.spec.columns.has_bounds else np.zeros(len(times))
    for sign, marker, name in (
        (0, ".", "seen"),
        (1, "^", "at least"),
        (-1, "v", "at most"),
        (2, "d", "low end of a range"),
    ):
        marked = (bound_signs == sign) & ~np.isnan(fit.counts)
        if marked.any():
            axis.plot(times[marked], fit.counts[marked], marker, color=INK, markersize=4, label=name)
    axis.set(ylim=(0, None))
    write_label(axis.yaxis.label, _label_of(fit.y.name))
    write_label(axis.set_title(""), title_of(fit))
    axis.locator_params(axis="y", integer=True)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def components(joint: JointResult, series: Iterable[Hashable] | None = None) -> "Figure":
    """Draw the counts of a joint fit over their fitted means, split into the endemic, own and neighbours' parts.

    Args:
        joint: what `fit_joint` returned.
        series: a list of names, for a panel of the figure each. By default the sum of all series is drawn.

    Returns:
        A Matplotlib figure.

    Raises:
        KeyError: if there is no such series.
        TypeError: if `joint` is not the result of `fit_joint`.
        ValueError: if the mean is not linear in the past, or over 12 series are named.
    """
    if not isinstance(joint, JointResult):
        raise TypeError("components draws the result of fit_joint")
    id_col, time_col, target_col = record_of(joint).long_names
    ids = record_of(joint).panel.ids.to_flat_index()
    table = joint.components()
    names = [series] if series is None or isinstance(series, str) else list(series)
    check_whole("the number of series", len(names), 1, 12)
    figure, axes = new_figure(";".join(string.ascii_lowercase[: len(names)]), 9, 1.5 + 2 * len(names))
    for axis, name in zip(axes.values(), names, strict=True):
        rows = table if name is None else table[ids.get_indexer(table[id_col]) == position_of(ids, name)]
        sums = rows.drop(columns=id_col).groupby(time_col).sum(min_count=1)
        times = time_axis(axis, sums.index)
        parts = sums[["endemic", "own", "neighbours"]].fillna(0)
        axis.stackplot(times, parts.to_numpy().T, labels=parts.columns, colors=[FAINT, ACCENT, "#e08a1e"])
        axis.plot(times, sums[target_col], ".", color=INK, markersize=3, label="observed")
        axis.set(ylim=(0, None))
        write_label(axis.yaxis.label, "all series" if name is None else name)
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def random_effects(joint: JointResult) -> "Figure":
    """Draw each series' random effects in rising order, with 95% intervals, in a panel for each parameter.

    Args:
        joint: what `fit_joint` returned. Up to 40 series are named on the axis.

    Returns:
        A Matplotlib figure.

    Raises:
        TypeError: if `joint` is not the result of `fit_joint`.
        ValueError: if the fit has no random parameters, or over 12.
    """
    if not isinstance(joint, JointResult):
        raise TypeError("random_effects draws the result of fit_joint")
    variances = joint.random_variances
    if variances.empty:
        raise ValueError("this fit has no random effects; fit it with random=['const'], for example")
    is_named = len(joint) <= _MOST_NAMED
    check_whole("the number of random parameters", len(variances), 1, 12)
    height = 1.5 + 0.18 * len(joint) if is_named else 5
    figure, axes = new_figure(string.ascii_lowercase[: len(variances)], 1 + 3 * len(variances), height)
    for axis, (name, variance) in zip(axes.values(), variances.items(), strict=True):
        table = joint.random_effects.sort_values(str(name))
        ranks = np.arange(1, len(table) + 1)
        half_widths = 1.96 * table[f"{name}.se"]
        axis.hlines(ranks, table[name] - half_widths, table[name] + half_widths, color=FAINT)
        axis.plot(table[name], ranks, ".", color=ACCENT)
        axis.axvline(0, color=INK, linewidth=0.8)
        write_label(axis.title, f"{name}, variance {variance:.2g}")
        if is_named:
            axis.set_yticks(ranks, [printable(series) for series in table.index], parse_math=False, usetex=False)
        axis.set(xlabel="effect", ylabel="" if is_named else "rank")
    return figure


def decay(joint: JointResult) -> "Figure":
    """Draw the power law's weight against distance, as a share of that at the shortest, with its 95% interval.

    Args:
        joint: what `fit_joint` returned.

    Returns:
        A Matplotlib figure.

    Raises:
        TypeError: if `joint` is not the result of `fit_joint`.
        ValueError: if the fit has no decay.
    """
    if not isinstance(joint, JointResult):
        raise TypeError("decay draws the result of fit_joint")
    coupling = record_of(joint).coupling
    if not coupling.decays:
        raise ValueError("the weights of this fit do not fall with distance; fit it with decay='power_law'")
    distances = np.unique(coupling.weights.data)
    are_few = len(distances) <= _MOST_NAMED
    distances = distances if are_few else np.geomspace(distances[0], distances[-1], 200)
    exponents = np.maximum([joint.params["decay"], *joint.conf_int().loc["decay"]], 0)
    weights, highest, lowest = (distances / distances[0]) ** -exponents[:, None]
    figure, axes = new_figure("a", 6, 3.5)
    axes["a"].fill_between(distances, lowest, highest, color=FAINT)
    axes["a"].plot(distances, weights, "o-" if are_few else "-", color=ACCENT)
    axes["a"].set(xlabel="distance", ylabel="relative weight", ylim=(0, 1.05), title=f"decay {exponents[0]:.3g}")
    return figure


@plain_numbers
def diagnostics(result: FitResult | AutoResult, lags: int = 25) -> "Figure":
    """Draw the checks of a fit, as `result.plot_diagnostics` does.

    Args:
        result: a fitted series.
        lags: how many autocorrelations of the residuals to show.

    Returns:
        A Matplotlib figure.

    Raises:
        ValueError: if the fit has no model, or its residuals are constant.
    """
    return result.plot_diagnostics(lags)
