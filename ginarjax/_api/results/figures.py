"""The parts that the pictures share, and the checks of a fit drawn with them."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from ..._analysis import diagnostics
from ..._analysis.one_step import Steps
from ..._core.checks import check_whole
from ..._core.limits import MOST_LAGS
from ..._core.text import printable
from ..._data.notices import import_extra
from .summary import title_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text

#: The colours of data, of what a model says, and of guides.
INK = "#333333"
ACCENT = "#1f6fb2"
FAINT = "#999999"


def new_figure(
    layout: str, width: float, height: float, figure: "Figure | None" = None
) -> tuple["Figure", dict[str, "Axes"]]:
    """A figure, and its axes by their letters in the layout. Sizes are in inches; a given figure keeps its own."""
    if figure is None:
        figure = import_extra("matplotlib.pyplot", "plot").figure(figsize=(width, height), layout="constrained")
    axes = figure.subplot_mosaic(layout)
    for axis in axes.values():
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def write_label(label: "Text", text: object) -> None:
    """Set a title or the label of an axis to users' text, which is shown as it is and never read as TeX."""
    label.set(text=printable(text, keep="\n"), parse_math=False, usetex=False)


def time_axis(axis: "Axes", index: pd.Index, first: int = 0) -> Shaped[np.ndarray, " time"]:
    """Label the x axis for these times, and return their coordinates. Other labels are numbered from `first`."""
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if isinstance(index, pd.DatetimeIndex):
        dates = import_extra("matplotlib.dates", "plot")
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(dates.AutoDateLocator()))
        return index.tz_localize(None).to_numpy()
    if isinstance(index, pd.TimedeltaIndex):
        axis.set_xlabel("days")
        return (index / pd.Timedelta(days=1)).to_numpy()
    write_label(axis.xaxis.label, index.name or "time")
    return index.to_numpy() if index.dtype.kind in "iu" else first + np.arange(len(index))


def correlogram(axis: "Axes", values: Float[np.ndarray, " lags"], count: int, name: str) -> None:
    """Draw correlations from lag 1 on, over the 95% band of `count` independent values."""
    axis.axhspan(-1.96 / np.sqrt(count), 1.96 / np.sqrt(count), color=ACCENT, alpha=0.12, linewidth=0)
    axis.vlines(np.arange(1, len(values) + 1), 0, values, color=INK)
    axis.axhline(0, color=FAINT, linewidth=0.8)
    axis.locator_params(axis="x", integer=True)
    axis.set(xlabel="lag", title=name)


def diagnostic_figure(steps: Steps, lags: int, figure: "Figure | None", size: tuple[float, float] | None) -> "Figure":
    """The figure of `plot_diagnostics`."""
    from scipy.special import ndtri

    check_whole("lags", lags, 1, MOST_LAGS)
    pearson = diagnostics.residuals(steps, "pearson", None)
    pit = diagnostics.pit_histogram(steps, 10)
    ordered = np.sort(diagnostics.residuals(steps, "quantile", 0).dropna())
    correlations = diagnostics.autocorrelations(pearson.to_numpy(), min(lags, len(ordered) - 1))[0]
    width, height = size or (10, 6)
    figure, axes = new_figure("aaa;bcd", width, height, figure)

    axes["a"].axhline(0, color=FAINT, linewidth=0.8)
    axes["a"].plot(time_axis(axes["a"], pearson.index), pearson, color=INK, linewidth=0.8)
    axes["a"].set_ylabel("Pearson residual")
    write_label(axes["a"].set_title(""), title_of(steps.fit))

    correlogram(axes["b"], correlations, len(ordered), "Residual ACF")

    axes["c"].bar(pit.index.mid, pit, 0.95 / len(pit), color=ACCENT)
    axes["c"].axhline(1, color=INK, linewidth=0.8, linestyle="--")
    axes["c"].set(xlabel="probability", title="PIT histogram")

    axes["d"].axline((0, 0), slope=1, color=FAINT, linewidth=0.8)
    axes["d"].plot(ndtri((np.arange(len(ordered)) + 0.5) / len(ordered)), ordered, ".", color=ACCENT, markersize=4)
    axes["d"].set(xlabel="normal quantile", title="Quantile residuals")
    return figure
