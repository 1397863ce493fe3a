"""The forecasts of `auto` beside a plain rule, statsforecast, and the ensemble of the CDC's FluSight hub."""

import numpy as np
import pandas as pd
from scipy import stats

import ginarjax as gj
from ginarjax._models.laws.pmfs import HUB_LEVELS

from baselines.peers import outside
from harness.timing import DATA, timed

LEVELS = np.array(HUB_LEVELS)
#: The steps, the origins, the period and cycles of the plain rule, and statsforecast's model with its seasons.
DEMAND = {
    "bike_hourly": (168, 4, (168, 8), ("MSTL", "24,168")),
    "pasta": (28, 2, (7, 52), ("AutoETS", "7")),
    "auto_parts": (6, 1, (1, 1000), ("AutoETS", "12")),
}


def read(name):
    return pd.read_csv(DATA / f"{name}.csv.gz", index_col="date", parse_dates=True)


def interval_score(quantiles, y):
    """The weighted interval score of quantiles [..., levels]."""
    return 2 * (((y[..., None] <= quantiles) - LEVELS) * (quantiles - y[..., None])).mean(axis=-1)


def plain_rule(past, steps, period, cycles):
    """The empirical quantiles [series, steps, levels] of the same point of the last cycles."""
    same_point = [past[:, past.shape[1] + step % period - period :: -period][:, :cycles] for step in range(steps)]
    by_step = [np.nanquantile(values, LEVELS, axis=1, method="median_unbiased").T for values in same_point]
    return np.stack(by_step, axis=1)


def auto_quantiles(counts, origin, steps, promotions=None, **options):
    """The quantiles [series, steps, levels] that `auto` gives from the first rows of a wide table."""
    past, future = None, None
    if promotions is not None:
        past = [promotions[[name]][:origin].to_numpy() for name in counts]
        future = [promotions[[name]][origin : origin + steps].to_numpy() for name in counts]
    table = gj.hub_table(gj.auto(counts[:origin], exog=past, **options), steps, "counts", exog=future)
    return table["value"].to_numpy().reshape(-1, steps, len(LEVELS))


def scaled_score(forecast, counts, steps, origins):
    """The mean score of forecast(origin) at the last whole horizons. A series' score is divided by its past mean."""
    scores = []
    values = counts.to_numpy(float).T
    for origin in len(counts) - steps * np.arange(origins, 0, -1):
        scale = np.nanmean(values[:, :origin], axis=1)
        by_series = np.nanmean(interval_score(forecast(origin), values[:, origin : origin + steps]), axis=1)
        scores.append(np.mean(by_series[scale > 0] / scale[scale > 0]))
    return np.mean(scores)


def _demand(name, peers):
    counts = read(name)
    steps, origins, rule, (model, seasons) = DEMAND[name]

    def score(forecast):
        return scaled_score(forecast, counts, steps, origins)

    plain = score(lambda origin: plain_rule(counts[:origin].to_numpy(float).T, steps, *rule))
    ours = timed(lambda: score(lambda origin: auto_quantiles(counts, origin, steps)), 1)
    print(
        f"{name}: auto {ours.result:.4f}, {ours.result / plain:.3f} of the plain rule's {plain:.4f}; "
        f"{ours.seconds / origins:.2f} s for an origin, and {ours.compiling:.1f} s more at first"
    )
    if name == "pasta":
        promoted = score(lambda origin: auto_quantiles(counts, origin, steps, read("pasta_promotions")))
        print(f"  with the promotions {promoted:.4f}, {promoted / plain:.3f}")
    seconds = []

    def of_peer(origin):
        past = counts[:origin].interpolate(limit_direction="both").to_numpy(float).T
        moments, elapsed = outside(peers["statsforecast"], model, past, seasons, steps)
        seconds.append(elapsed)
        mean, sd = moments.reshape(-1, 2, steps, 1).swapaxes(0, 1)
        return np.maximum(mean + sd * stats.norm.ppf(LEVELS), 0)

    if "statsforecast" in peers:
        print(f"  {model} {score(of_peer):.4f}; {np.mean(seconds):.2f} s, {sum(seconds) / ours.seconds:.1f} times ours")


def influenza(every=1):
    """The score over the ensemble's, on counts and on logs, and the coverage of the 95% intervals."""
    hub = pd.read_csv(DATA.parent / "reference/flu_hub_scores.csv.gz", parse_dates=["reference_date"])
    known = pd.read_csv(DATA / "flu_as_known.csv.gz", parse_dates=["reference_date", "date"], index_col="date")
    scores = []
    for date, counts in list(known.groupby("reference_date"))[::every]:
        counts = counts.drop(columns="reference_date")
        asked = hub[hub["reference_date"] == date]
        step = asked["horizon"].to_numpy() + (date - counts.index[-1]).days // 7 - 1
        quantiles = auto_quantiles(counts, len(counts), int(step.max()) + 1)
        quantiles = quantiles[counts.columns.get_indexer(asked["location"]), step]
        y = asked["observed"].to_numpy()
        ours = [interval_score(quantiles, y), interval_score(np.log1p(quantiles), np.log1p(y))]
        is_inside = (quantiles[:, 1] <= y) & (y <= quantiles[:, -2])
        scores.append([*ours, is_inside, asked["ensemble"], asked["ensemble_log"]])
    on_counts, on_logs, coverage, ensemble, ensemble_on_logs = np.hstack(scores).mean(axis=1)
    return on_counts / ensemble, on_logs / ensemble_on_logs, coverage


def run(peers):
    print("\nThe weighted interval score of demand, over each series' mean")
    for name in DEMAND:
        _demand(name, peers)
    on_counts, on_logs, coverage = influenza()
    print(f"flu_as_known: {on_counts:.3f} of the ensemble's score, {on_logs:.3f} on logs; 95% coverage {coverage:.1%}")
