"""Which parameters of a joint model are separate, random or fixed, from the names that a user gave."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from .._core.checks import check_choice
from .coupling import Coupling
from .random_effects import FEWEST_SERIES


def count_parameters(separate: Bool[np.ndarray, " k"], held: Float[np.ndarray, "series k"]) -> int:
    """The number of free parameters, which are those that are NaN in `held`. A shared one counts once."""
    return int(np.isnan(held[0, ~separate]).sum() + np.isnan(held[:, separate]).sum())


def _named(coupling: Coupling, names: str | Iterable[str], argument: str) -> Bool[np.ndarray, " k"]:
    """The parameters that an argument names.

    A name also stands for those that extend it, as `alpha` does for `alpha.L1`. `const` stands for `mean` in a model
    that has no `const`, and the reverse.
    """
    spec = coupling.whole
    chosen = np.zeros(spec.layout.size, bool)
    if not isinstance(names, Iterable):
        raise ValueError(f"{argument} is a list of the names of parameters, such as ['const'], not {names!r}")
    for name in [names] if isinstance(names, str) else names:
        if name not in spec.names and (other := {"const": "mean", "mean": "const"}.get(name)) in spec.names:
            name = str(other)
        matches = np.array([f"{parameter}.".startswith(f"{name}.") for parameter in spec.names])
        if not matches.any():
            check_choice(f"parameter in {argument}", name, spec.names)
        is_intercept = matches & np.char.endswith(spec.names, ".const")
        # A random alpha or phi that follows covariates has a random intercept.
        chosen |= is_intercept if argument == "random" and is_intercept.any() else matches
    if coupling.decays and chosen[-1]:
        raise ValueError(f"all series share the decay, so it cannot be in {argument}")
    return chosen


def _require_whole_sums(coupling: Coupling, chosen: Bool[np.ndarray, " k"], kind: str) -> None:
    """Raise a ValueError if only some of the parameters with a bounded sum are `chosen` to be of this `kind`."""
    for field in coupling.whole.layout.fields:
        if field.bounds.shares and len(set(chosen[field.place])) > 1:
            raise ValueError(f"the sum of {field.name} is bounded, so all of it must be shared or all {kind}")


def separate_parameters(coupling: Coupling, names: str | Iterable[str]) -> Bool[np.ndarray, " k"]:
    """Which parameters each series has for itself: those named, and with a free matrix all alphas and phis."""
    separate = coupling.whole.layout.dependence & coupling.is_free
    separate[coupling.spec.layout.size :] = coupling.is_free
    separate |= _named(coupling, names, "separate")
    _require_whole_sums(coupling, separate, "separate")
    return separate


def random_parameters(
    coupling: Coupling, names: str | Iterable[str], separate: Bool[np.ndarray, " k"]
) -> Bool[np.ndarray, " k"]:
    """Which of the shared parameters have random effects."""
    random = _named(coupling, names, "random")
    if random.any() and coupling.series < FEWEST_SERIES:
        raise ValueError(
            f"the variance of a random effect needs {FEWEST_SERIES} series or more, but there are {coupling.series}; "
            "use separate instead"
        )
    for j in np.flatnonzero(random):
        name = coupling.whole.names[j]
        if separate[j]:
            cause = "separate, as with neighbours='free'" if coupling.is_free else "also in separate"
            raise ValueError(f"{name} is {cause}, so it cannot be random; a random effect varies about a shared value")
        if np.isinf((bounds := coupling.whole.layout.bounds()[j]).lower) and np.isfinite(bounds.upper):
            raise ValueError(f"{name} has an upper bound and no lower one, so it cannot be random")
    _require_whole_sums(coupling, random, "random")
    return random


def fixed_values(
    coupling: Coupling, ids: pd.Index, separate: Bool[np.ndarray, " k"], given: Mapping[str, float]
) -> Float[np.ndarray, "*series k"]:
    """The checked values to hold fixed, with NaN for the rest. There is a row for each series only if they differ.

    A name such as `const` holds for all series, and `const[north]` for one.
    """
    whole = coupling.whole
    # Users know a free matrix's phis by the names of the series, which the whole model does not have.
    model_names = dict(zip(coupling.kinds(ids), whole.names, strict=True))
    positions = {str(name): i for i, name in enumerate(ids)}
    for_all = {}
    by_series: dict[int, dict[str, float]] = {}
    for name, value in given.items():
        splits = [(kind, str(name)[len(kind) + 1 : -1]) for kind in model_names if str(name).startswith(f"{kind}[")]
        if name in model_names or not splits:
            for_all[model_names.get(name, name)] = value
            continue
        # A series' name may hold brackets, so several kinds can match. The last one is taken.
        kind, series = splits[-1]
        check_choice(f"series in {name!r}:", series, positions)
        if not separate[whole.position(model_names[kind])]:
            raise ValueError(f"{kind} is shared, so {name} cannot be fixed alone; add {kind!r} to separate")
        by_series.setdefault(positions[series], {})[model_names[kind]] = value
    if not by_series:
        return whole.values(for_all)
    values = np.tile(whole.values(for_all), (len(ids), 1))
    for i, own in by_series.items():
        values[i] = whole.values(for_all | own)
    return values
