"""`fit`, `fit_batch` and `load`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .._analysis.record import FitRecord
from .._core.checks import check_whole, plain_numbers
from .._core.compile.progress import shown_if
from .._data.covariates import Covariates
from .._data.layouts import as_series
from .._data.matching import LongNames
from .._data.times.timing import Timing
from .._family import Family
from .._fit.batching import fit_panel
from .._fit.chunking import DEFAULT_MEMORY
from .._fit.options import DEFAULT_INNOVATION, DEFAULT_THINNING, FitOptions
from .._models.base.process import Process
from . import streaming
from .clusters import DaskClient
from .results.auto_result import AutoBatchResult, AutoResult
from .results.base import ResultBase
from .results.batch_result import BatchResult
from .results.cautions import announce_fit, announce_thin_data
from .results.fit_result import FitResult
from .results.joint_result import JointResult
from .storage import records
from .storage.archive import Penalty

#: The class of each kind of saved result.
_SAVED_KINDS: dict[str, type[ResultBase]] = {
    "fit": FitResult,
    "batch": BatchResult,
    "joint": JointResult,
    "auto": AutoResult,
    "auto_batch": AutoBatchResult,
}


@plain_numbers
def fit(
    y: object,
    order: int | Iterable[int] | None = None,
    thinning: str | Family | type[Family] = DEFAULT_THINNING,
    innovation: str | Family | type[Family] | None = DEFAULT_INNOVATION,
    method: str = "cml",
    exog: object = None,
    season: float | Sequence[float] | None = None,
    harmonics: int | Sequence[int] = 1,
    cov_type: str = "sandwich",
    hold_back: int | None = None,
    *,
    thinning_exog: object = None,
    offset: object = None,
    exposure: object = None,
    fixed: Mapping[str, float] | None = None,
    penalty: Penalty | None = None,
    inversion: str = "adaptive",
    freq: object = None,
    gaps: str = "missing",
    process: str | Process | type[Process] = "ginar",
    at_least: object = None,
    at_most: object = None,
    up_to: object = None,
    **keywords: object,
) -> FitResult:
    """Fit a model to one series.

    Args:
        y: the counts, with NaN where one is missing, or a table of them such as `read` gives. An index of times is
            sorted and its gaps are filled.
        order: p, or a list of lags. By default 1, or as many lags as a `thinning` instance has.
        thinning: an operator's snake_case name, or an instance, which is also the start.
        innovation: the same for the innovation. For `ingarch`, None leaves out the endemic part.
        method: `cml`, `yule_walker`, `cls`, `pseudo`, `saddlepoint`, `whittle`, `debiased_whittle`,
            `squared_difference`, `gmm` or `empirical_likelihood`.
        exog: covariates of the log innovation mean, matched to the counts by label if both have labels, or the
            names of columns of `y`. Text and categories become dummies. A constant is always added.
        season: the period of sine and cosine terms in the log innovation mean, or a list of periods such as
            `[24, 168]`; t = 1 at the first row.
        harmonics: how many pairs of those terms: one number for every period, or a list with one for each.
        cov_type: `sandwich`, `hessian` or `opg`, the outer product of the scores.
        hold_back: condition on this many first rows, so that different orders compare on one sample.
        thinning_exog: covariates of alpha, through a multinomial logit, or for `ingarch` a logarithm.
        offset: added to the log innovation mean.
        exposure: multiplies the innovation mean. Where it is 0 nothing could be counted, so a count of 0 is missing.
        fixed: the values of parameters that are not to be estimated, by name.
        penalty: a JAX function of the model to subtract from the log-likelihood, such as minus a log prior.
        inversion: `adaptive`, the paper's `fixed` 300-node rule, or `convolution`.
        freq: the step of the index, as a pandas frequency or a whole number, if it cannot be inferred. Counts at finer
            times are summed into its periods.
        gaps: whether a skipped time is a `missing` count or a `zero`. In a panel, zeros run on to its last time;
            `zero_within` ends each series at its own.
        process: `ginar`, `dcinar`, `minification`, `nonlinar`, `threshold`, `signed`, `ingarch` or `inarma`; or a
            subclass of `processes.Process`, or an instance, which is also the start.
        at_least: true where a count is only a lower bound, as when a shop sold out; or the name of such a column.
        at_most: the same for an upper bound, such as 4 for a cell "<5".
        up_to: where a count is only the low end of a range, the high end; NaN elsewhere. A table's columns with these
            three names are used.
        **keywords: those of the process. `threshold` takes `threshold`, which is estimated if it is not given.
            `ingarch` takes `feedback` (1), `distribution` (`"nb2"`) and `link` (`"identity"`). It and `ginar` take
            `presample`, `lag_weights`, and `thinning_season`, the number of harmonics in alpha. `ginar` also takes
            `missing="integrate"`, which sums over each gap in place of skipping it, and `reporting`, the probability
            that a case is seen, or `"estimated"`. `ingarch` and a renewal equation take `missing="impute"`, which puts
            a missing count's mean in its place among the lags.

    Returns:
        A `FitResult`. If its status is `degenerate` or `not_converged`, a warning says why.

    Raises:
        ValueError: if the data or the options are invalid, or the series is too short.

    Examples:
        >>> y = [2, 3, 5, 4, 4, 2, 1, 1, 3, 4, 6, 5, 3, 2, 2, 4, 5, 7, 4, 3]
        >>> gj.fit(y, order=1).params.round(3).to_dict()
        {'alpha.L1': 0.634, 'mean': 1.344}
    """
    options = FitOptions(
        order, thinning, innovation, method, season, harmonics, cov_type, hold_back, fixed, penalty, inversion
    )._replace(process=process, keywords=keywords)
    covariates = Covariates(exog, thinning_exog, offset, exposure, at_least=at_least, at_most=at_most, up_to=up_to)
    with options.reading():
        panel = as_series(y, covariates, Timing(freq, gaps))
    spec = options.specify(panel)
    record = FitRecord(spec, panel, fit_panel(spec, panel))
    announce_fit(record)
    return FitResult(record)


@plain_numbers
def fit_batch(
    panel: object,
    order: int | Iterable[int] | None = None,
    thinning: str | Family | type[Family] = DEFAULT_THINNING,
    innovation: str | Family | type[Family] | None = DEFAULT_INNOVATION,
    method: str = "cml",
    exog: object = None,
    season: float | Sequence[float] | None = None,
    harmonics: int | Sequence[int] = 1,
    cov_type: str = "sandwich",
    hold_back: int | None = None,
    *,
    thinning_exog: object = None,
    offset: object = None,
    exposure: object = None,
    fixed: Mapping[str, float] | None = None,
    penalty: Penalty | None = None,
    inversion: str = "adaptive",
    freq: object = None,
    gaps: str = "missing",
    id_col: str = "unique_id",
    time_col: str = "ds",
    target_col: str = "y",
    progress: bool = True,
    memory: int = DEFAULT_MEMORY,
    checkpoint: str | os.PathLike[str] | None = None,
    client: DaskClient | None = None,
    process: str | Process | type[Process] = "ginar",
    at_least: object = None,
    at_most: object = None,
    up_to: object = None,
    **keywords: object,
) -> BatchResult:
    """Fit one model to each series of a panel. A series that fails gets a status and a message.

    Args:
        panel: an array [series, time]; a list or dict of series; a wide or long DataFrame, pandas or Polars;
            the path of Parquet files in the long layout; or an iterator of panels, which is streamed.
        exog: one table for all series, a list or dict with a table for each, or the names of columns in a long table.
        thinning_exog: in the same forms.
        offset: in the same forms.
        exposure: in the same forms.
        order: as for `fit`.
        thinning: as for `fit`.
        innovation: as for `fit`.
        method: as for `fit`.
        season: as for `fit`.
        harmonics: as for `fit`.
        cov_type: as for `fit`.
        hold_back: as for `fit`.
        fixed: as for `fit`.
        penalty: as for `fit`.
        inversion: as for `fit`.
        freq: as for `fit`.
        gaps: as for `fit`.
        id_col: the column of a long table that names the series.
        time_col: its column of times.
        target_col: its column of counts.
        progress: show a progress bar on a terminal.
        memory: the working memory to aim for, in bytes, beside that of the data and the results.
        checkpoint: a folder for finished chunks, from which the same call resumes.
        client: a `dask.distributed.Client` whose workers do the fitting.
        process: as for `fit`.
        at_least: as for `fit`, in the shape of the panel or in the forms of `exog`.
        at_most: the same.
        up_to: the same.
        **keywords: as for `fit`.

    Returns:
        A `BatchResult`, with the series in the order given.

    Raises:
        ValueError: if the options or the panel as a whole are invalid, or the checkpoint is of another run.

    Examples:
        >>> y = [2, 3, 5, 4, 4, 2, 1, 1, 3, 4, 6, 5, 3, 2, 2, 4, 5, 7, 4, 3]
        >>> gj.fit_batch({"north": y, "south": y[:2]}).status.to_dict()
        {'north': 'converged', 'south': 'too_short'}
    """
    check_whole("memory", memory, 2**20)
    options = FitOptions(
        order, thinning, innovation, method, season, harmonics, cov_type, hold_back, fixed, penalty, inversion
    )._replace(process=process, keywords=keywords)
    names = LongNames(id_col, time_col, target_col)
    covariates = Covariates(exog, thinning_exog, offset, exposure, at_least=at_least, at_most=at_most, up_to=up_to)
    arguments = streaming.BatchArguments(options, covariates, Timing(freq, gaps), names, memory)
    with shown_if(progress):
        record = streaming.run(arguments, panel, progress, checkpoint, client)
    announce_thin_data(record)
    return BatchResult(record)


def load(path: str | os.PathLike[str], *, code: Iterable[object] = (), penalty: Penalty | None = None) -> Any:
    """Open what the `save` of any result wrote, in this release or an earlier one.

    Args:
        path: the file.
        code: the classes and functions of your own that its model uses, since a file holds no code.
        penalty: the fit's penalty, if it had one and is to be refitted.

    Returns:
        A result of the kind that was saved.

    Raises:
        ValueError: if the file is damaged, is of a later format, or needs a class that is not in `code`.
    """
    kind, record = records.read(path, code, penalty)
    return _SAVED_KINDS.get(kind, BatchResult)(record)
