"""Results as text and HTML: titles, and the summary of a fit."""

import html
import textwrap
from collections.abc import Hashable
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..._analysis.auto.record import AutoRecord
from ..._analysis.record import FitRecord
from ..._analysis.status import reported_estimates
from ..._core.bounds import is_range
from ..._core.text import printable
from ..._data.notices import counted
from ..._family import name_of
from ..._fit.methods.estimate import Mark
from ..._fit.screening import lost_to_gaps, short_season_warning
from ..._fit.specification import Specification
from ..._models import engine_of
from ..._models.base.covariates import season_label
from ..._models.base.inspection import families_of

#: The characters in a line of a summary.
_WIDTH = 78
_FLAGS = {Mark.BOUNDARY: "boundary", Mark.FIXED: "fixed", Mark.UNIDENTIFIED: "unidentified", Mark.OUTSIDE: "outside"}
#: By the arguments that make up the offset. A file of format 1 does not say which they were.
_OFFSETS: dict[tuple[str, ...], str] = {
    ("exposure",): "An exposure multiplies the innovation mean.",
    ("offset",): "An offset is added to the log innovation mean.",
    ("offset", "exposure"): "An exposure multiplies the innovation mean, and an offset is added to its log.",
    (): "An exposure or an offset acts on the innovation mean.",
}


class Summary(str):
    """Text that also shows as a table in Jupyter."""

    def __new__(cls, text: str, markup: str = "") -> Self:
        """Make the text.

        Args:
            text: for a terminal.
            markup: the same in HTML.

        Returns:
            The summary.
        """
        return super().__new__(cls, text)

    def __init__(self, text: str, markup: str = "") -> None:
        self._html = markup

    def __repr__(self) -> str:
        return str(self)

    def as_text(self) -> str:
        """The summary as a plain string, under statsmodels' name.

        Returns:
            The text.
        """
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def order_label(lags: tuple[int, ...]) -> str:
    """The order p if the lags are 1 to p, and otherwise their list."""
    return str(len(lags)) if lags == tuple(range(1, len(lags) + 1)) else f"[{', '.join(map(str, lags))}]"


def title(spec: Specification) -> str:
    """A model in one line, such as "GINAR(1): binomial thinning, poisson innovation"."""
    model = spec.model
    parts = [f"{name_of(family)} {part}" for part, family in families_of(model).items()]
    parts += engine_of(model).title_details()
    if model.season:
        parts.append(season_label(model.season))
    name = type(model).__name__.removeprefix("Coupled").removeprefix("Hidden")
    return f"{name}({order_label(model.lags)}): {', '.join(parts)}".removesuffix(": ")


def title_of(record: FitRecord | AutoRecord) -> str:
    """A fit's model, or a mixture, in one line."""
    if isinstance(record, FitRecord):
        return title(record.spec)
    count = record.weights.any(axis=0).sum()
    season = f", {season_label(record.season)}" if record.season else ""
    return f"Automatic mixture of {counted(count, 'candidate')}{season}"


def number(value: float) -> str:
    """A number to four decimals, or with an exponent if it is very small or large; a dash for NaN."""
    if np.isnan(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


def sentence(text: str) -> str:
    """A message with a capital and a full stop."""
    return f"{text[0].upper()}{text[1:]}."


def series_name(series_id: Hashable) -> str:
    """The name to show for a series, which is "y" if it has none."""
    return "y" if series_id is None else str(series_id)


def as_html(heading: str, table: pd.DataFrame) -> str:
    """A table for a notebook: only its ends if it is long, and without the columns of empty text."""
    shown = table.loc[:, [column.dtype.kind != "O" or bool(column.ne("").any()) for _, column in table.items()]]
    shorten = {name: lambda text: textwrap.shorten(text, 40, placeholder=" ...") for name in ("message", "misfit")}
    markup = shown.to_html(max_rows=20, float_format=number, formatters=shorten, na_rep="-", border=0)
    return f"<p><b>{html.escape(heading)}</b></p>{markup}"


def estimates_table(
    theta: Float[np.ndarray, " k"],
    errors: Float[np.ndarray, " k"],
    marks: Int[np.ndarray, " k"],
    intervals: pd.DataFrame,
    alpha: float,
) -> pd.DataFrame:
    """A row of text for each parameter. The last column, which has no name, flags one that is not freely estimated."""
    ends = {f"[{alpha / 2:g}": intervals["lower"], f"{1 - alpha / 2:g}]": intervals["upper"]}
    table = pd.DataFrame({"estimate": theta, "std err": errors} | ends).map(number)
    return table.assign(**{"": [_FLAGS.get(Mark(mark), "") for mark in marks]})


def summarise(fit: FitRecord, intervals: pd.DataFrame, alpha: float) -> Summary:
    """The summary of one fit, given its intervals at the level 1 - alpha."""
    spec = fit.spec
    facts = {
        "Series": series_name(fit.panel.ids[0]),
        "Transitions": f"{fit.nobs:,} of {len(fit.counts):,} points",
        "Method": spec.method if spec.penalty is None else f"{spec.method}, penalised",
        "Log-likelihood": number(fit.llf),
        "Covariance": spec.cov_type,
        "AIC": number(fit.criterion("aic")),
        "Status": fit.status,
        "BIC": number(fit.criterion("bic")),
    }
    table = estimates_table(
        reported_estimates(spec, fit.panel, fit.fits)[0], fit.bse, fit.estimate.marks, intervals, alpha
    )
    table.loc[spec.layout.whole & np.isnan(spec.fixed), ""] = "profiled"
    return laid_out(title(spec), facts, table, _notes(fit))


def _notes(fit: FitRecord) -> list[str]:
    """The sentences at the foot of a summary, on anything doubtful or unusual."""
    spec = fit.spec
    notes = [sentence(text) for text in (fit.message, *fit.remarks) if text]
    if spec.joint:
        notes.append("The estimates, their standard errors and the status come from a joint fit of several series.")
    elif fit.applied:
        notes.append("The estimates, their standard errors and the status come from a fit to other data.")
    if fit.status == "boundary" and np.isnan(fit.bse[fit.estimate.marks == Mark.BOUNDARY]).any():
        notes.append(
            "Such a parameter has no standard error, and the others' hold it fixed. "
            "conf_int(method='profile') gives it an interval."
        )
    if missing := int(np.isnan(fit.counts).sum()):
        hidden = spec.engine.hidden
        if hidden is not None and hidden.sums_over_gaps:
            treatment = "The likelihood sums over their values."
        elif spec.model.lags and not spec.engine.needed_lags:
            treatment = "In the lags, each is replaced by its mean."
        else:
            treatment = "The transitions that touch them are left out."
        notes.append(f"Missing counts: {missing:,}. {treatment}")
    if lost := int(lost_to_gaps(spec, fit.panel, fit.fits.nobs)[0]):
        notes.append(f"Counts that are not scored, because they depend on a missing one: {lost:,}.")
    if spec.columns.has_bounds:
        lower, upper = (np.sum(fit.covariates[:, -1] == sign) for sign in (1, -1))
        notes.append(f"Counts that are lower bounds: {lower:,}; upper bounds: {upper:,}.")
        if ranges := np.sum(is_range(fit.covariates[:, -1])):
            notes.append(f"Counts that are bounded on both sides: {ranges:,}.")
    if spec.columns.offset:
        notes.append(_OFFSETS[spec.columns.offsets])
    if caution := short_season_warning(spec, fit.panel):
        notes.append(sentence(caution))
    if fit.misfit:
        notes.append(f"The model misses the data: {fit.misfit}.")
    return notes


def laid_out(heading: str, facts: dict[str, str], table: pd.DataFrame, notes: list[str]) -> Summary:
    """A summary from its parts. The facts stand two in a line."""
    heading = printable(heading)
    facts = {label: printable(value) for label, value in facts.items()}
    table = table.rename(index=printable)
    notes = [printable(note) for note in notes]
    cells = [f"{label + ':':<16}{value:<22} " for label, value in facts.items()]
    lines = [
        heading,
        "=" * _WIDTH,
        *(left + right for left, right in zip(cells[::2], cells[1::2], strict=True)),
        "-" * _WIDTH,
        *table.to_string(col_space=11).splitlines(),
        "=" * _WIDTH,
        *textwrap.wrap(" ".join(notes), _WIDTH, break_on_hyphens=False),
    ]
    markup = (
        f"<p><b>{html.escape(heading)}</b></p>{pd.DataFrame([facts]).to_html(index=False, border=0)}"
        f"{table.to_html(border=0)}<p>{html.escape(' '.join(notes))}</p>"
    )
    return Summary("\n".join(line.rstrip() for line in lines), markup)
