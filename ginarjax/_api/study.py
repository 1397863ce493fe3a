"""Simulation studies: how well each method recovers a known model."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._analysis.bootstrap import error_measures
from .._analysis.forecasting.sampling import stationary_paths
from .._analysis.intervals import normal_quantile
from .._analysis.record import standard_errors
from .._core.checks import check_choice, check_whole, plain_numbers
from .._core.compile.progress import progress_bar, shown_if
from .._core.limits import MOST_CANDIDATES, MOST_STUDIED, check_product
from .._core.numerics.structure import flatten
from .._data.covariates import Covariates
from .._data.matching import NeededRows
from .._data.panel import Panel
from .._data.times.calendar import LONGEST_SERIES
from .._fit.batching import fit_panel
from .._fit.methods.catalogue import METHODS
from .._fit.specification import Specification
from .._models.base.inspection import changes_with_time
from .._models.base.process import Process
from .._models.base.varying import refuse_varying

#: The counts that are simulated and fitted at a time.
_POINTS_AT_ONCE = 2**23


def _simulated_panels(
    spec: Specification, exog: Float[np.ndarray, "time columns"], replicates: int, seed: int
) -> Iterator[Panel]:
    """The replicates, each as long as `exog`, in panels that fit in memory."""
    length = len(exog)
    at_once = max(_POINTS_AT_ONCE // length, 1)
    for first in range(0, replicates, at_once):
        rng = np.random.default_rng([seed, length, first])
        paths = stationary_paths(spec.model, rng, min(at_once, replicates - first), exog)
        yield Panel.of_matrix(paths, columns=spec.columns, covariates=exog)


@plain_numbers
def study(
    model: Process,
    n: int | Iterable[int] = 500,
    replicates: int = 10_000,
    methods: str | Iterable[str] = ("cml",),
    seed: int = 0,
    *,
    exog: object = None,
    alpha: float = 0.05,
    progress: bool = True,
) -> pd.DataFrame:
    """Simulate series from a model, fit them by each method, and tabulate the errors.

    Args:
        model: the true process.
        n: the length of each series, or several lengths.
        replicates: how many series of each length.
        methods: as for `fit`.
        seed: the seed of the random numbers.
        exog: the covariates, if the model's parameters follow some.
        alpha: `coverage` is that of the 1 - alpha Wald interval.
        progress: show a progress bar on a terminal.

    Returns:
        A row for each length, method and parameter, with its `bias`, `sd`, `rmse` and `coverage`, and for each of those
        a bootstrap standard error `*_se`. An estimate on its boundary has no interval, and covers only a true value
        that it equals. `failed` counts the replicates that gave no estimate and are left out. `outside` counts moment
        estimates outside the parameter space, which are kept, since dropping them would bias the rest.

    Raises:
        TypeError: if `model` is no process.
        ValueError: if an option is invalid, or a method cannot fit this model.

    Examples:
        >>> model = gj.GINAR(gj.thinning.Binomial([0.5]), gj.innovations.Poisson(1.0))
        >>> gj.study(model, n=100, replicates=200)[["parameter", "bias", "rmse"]].round(2)
          parameter  bias  rmse
        0  alpha.L1 -0.00  0.07
        1      mean  0.01  0.16
    """
    if not isinstance(model, Process):
        raise TypeError(f"model must be a gj.GINAR or another of gj.processes, not {type(model).__name__}")
    lengths = list(itertools.islice(n, MOST_CANDIDATES + 1)) if isinstance(n, Iterable) else [n]
    methods = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    if not lengths or not methods:
        raise ValueError("n and methods each need an entry")
    check_product("the lengths in n", len(lengths), MOST_CANDIDATES, "list fewer")
    check_whole("replicates", replicates, 2, MOST_STUDIED)
    check_whole("seed", seed, 0)
    z = normal_quantile(alpha)
    truth = np.asarray(flatten(model), np.float64)
    for length in lengths:
        check_whole("n", length, model.order + len(truth) + 1, LONGEST_SERIES)
    for method in methods:
        check_choice("method", method, METHODS)
    lengths = [int(length) for length in lengths]
    columns, table = Covariates(exog).table(NeededRows(max(lengths)))
    if not np.isfinite(table).all():
        raise ValueError(f"exog is NaN or infinite at position {np.argwhere(~np.isfinite(table))[0, 0]}")
    refuse_varying(model, "a study")
    if changes_with_time(model) != bool(table.size or model.season):
        raise ValueError("pass `exog` if, and only if, the model's parameters follow covariates")
    spec = Specification(model, columns, truth * np.nan, truth * np.nan, hold_back=model.order)
    spec = dataclasses.replace(spec, model=spec.layout.model(truth))
    for method in methods:
        METHODS[method].check(method, spec.engine, False, "sandwich")

    rows = []
    with shown_if(progress), progress_bar(len(lengths) * len(methods) * replicates, "fits", progress) as bar:
        for length in lengths:
            errors: dict[str, list[tuple[np.ndarray, ...]]] = {method: [] for method in methods}
            for panel in _simulated_panels(spec, table[:length], replicates, seed):
                for method in methods:
                    estimate = fit_panel(dataclasses.replace(spec, method=method), panel).estimate
                    error = estimate.theta - truth
                    covered = np.abs(error) <= z * np.nan_to_num(standard_errors(estimate.covariance))
                    errors[method].append((error, covered, estimate.outcome))
                    bar.update(len(panel))
            for method in methods:
                error, covered, outcome = (np.concatenate(part) for part in zip(*errors[method], strict=True))
                measures = error_measures(error, covered, outcome, np.random.default_rng([seed, length]))
                rows.append(pd.DataFrame({"n": length, "method": method, "parameter": spec.names} | measures))
    return pd.concat(rows, ignore_index=True)
