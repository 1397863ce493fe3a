"""The forecasts of `auto`, beside those of hhh4, tscount, AutoETS, IMAPA and a random walk."""

import statistics
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import ginarjax as gj
from ginarjax._models.laws.pmfs import HUB_LEVELS

from accuracy import demand_and_hubs
from baselines.peers import outside
from harness.timing import DATA, timed
from speed.latency import unit
from speed.others import first_fit

#: With their seasons.
SERIES = {"meningococcal": 52, "ehec": 52, "measles": 52, "influenza": 52, "campy": 13, "cuts": 12, "downloads": 7}
SERIES |= {"goldparticle": 0, "polio": 12, "bavaria_measles": 52, "bavaria_mumps": 52}
#: The months to fit, and those to forecast.
PANELS = {"car_parts": (45, 6), "hospital": (72, 12)}
#: The season, the steps between origins, and the origins between refits.
AHEAD = {"flu_admissions": (52, 3, 4), "bike_rentals": (7, 3, 1)}
LEVELS = np.array(HUB_LEVELS)


def _read(name):
    return pd.read_csv(DATA / f"{name}.csv").select_dtypes("number").to_numpy(float).T


def _one_step(peers):
    print("\nThe mean one-step log score on the last third, fitted to the rest")
    rows = {}
    for name, season in SERIES.items():
        y = _read(name)[-1]
        rows[name] = {"auto": gj.auto(y[: (first := 2 * len(y) // 3)], season).apply(y).scores()["log"][first:].mean()}
        for peer in sorted(peers.keys() & {"hhh4", "tscount"}):
            rows[name][peer] = outside(peers[peer], "score", y[None], season)[0][0, 0]
    table = pd.DataFrame(rows).T
    if table.shape[1] > 1:
        table["better peer"] = table.iloc[:, 1:].min(axis=1)
        print(f"auto is best on {(table['auto'] < table['better peer']).sum()} of {len(table)}")
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(3).to_string())


def _ranked(cdf, actual):
    """The ranked probability score of one series' forecasts, from a function of the counts."""
    counts = np.arange(3 * actual.max() + 1000)
    return ((cdf(counts) - (counts >= actual[:, None])) ** 2).sum(axis=1).mean()


def _panels(peers):
    print("\nThe mean ranked probability score of a panel, and the seconds to fit and forecast it")
    for name, (months, steps) in PANELS.items():
        past, actual = _read(name)[:, :months], _read(name)[:, months : months + steps]
        ours = timed(lambda past=past, steps=steps: ((result := gj.auto(past, 12)), result.forecast(steps, [95])), 3)
        scores = []
        for i, y in enumerate(actual):
            cdf = ours.result[0][i].get_forecast(steps).pmf.cumsum(axis=1)
            scores.append(_ranked(lambda k, cdf=cdf: cdf.take(k.astype(int), axis=1, mode="clip"), y))
        print(f"{name}: auto {np.mean(scores):.4f} in {ours.seconds:.2f} s, and {ours.compiling:.1f} s more at first")
        for model in ("AutoETS", "IMAPA") if "statsforecast" in peers else ():
            found, seconds = outside(peers["statsforecast"], model, past, 12, steps)
            scores = []
            for (mean, sd), y in zip(found.reshape(-1, 2, steps, 1), actual, strict=True):
                normal, poisson = stats.norm(mean - 0.5, np.maximum(sd, 1e-9)), stats.poisson(np.maximum(mean, 0))
                scores.append(_ranked((normal if model == "AutoETS" else poisson).cdf, y))
            print(f"  {model} {np.mean(scores):.4f} in {seconds:.1f} s, {seconds / ours.seconds:.1f} times ours")


def _random_walk(past, steps):
    """The hubs' baseline: quantiles [series, steps, levels] of the last count plus past changes of either sign."""
    rng, found = np.random.default_rng(0), []
    for y in past:
        changes = np.diff(y)[~np.isnan(np.diff(y))]
        paths = y[~np.isnan(y)][-1] + rng.choice([*changes, *-changes], (steps, 10_000)).cumsum(axis=0)
        found.append(np.maximum(np.quantile(paths, LEVELS, axis=1).T, 0))
    return np.array(found)


def _intervals(steps=4):
    print(f"\nThe coverage of 95% intervals and the weighted interval score, 1 to {steps} steps ahead")
    for name, (season, every, refits) in AHEAD.items():
        counts, found = _read(name), []
        for i, origin in enumerate(range(2 * counts.shape[1] // 3, counts.shape[1] - steps + 1, every)):
            if i % refits == 0:
                result = gj.auto(dict(enumerate(counts[:, :origin])), season)
            ours = gj.hub_table(result.apply(counts[:, :origin]), steps, name)["value"].to_numpy()
            quantiles = np.stack([ours.reshape(-1, steps, len(LEVELS)), _random_walk(counts[:, :origin], steps)])
            y = counts[:, origin : origin + steps]
            inside = (quantiles[..., 1] <= y) & (y <= quantiles[..., -2])
            score = 2 * (((y[..., None] <= quantiles) - LEVELS) * (quantiles - y[..., None])).mean(axis=-1)
            found.append(np.stack([inside, score])[..., ~np.isnan(y)])
        coverage, score = np.concatenate(found, axis=-1).mean(axis=-1)
        print(f"{name}: auto {coverage[0]:.1%}, {score[0]:.1f}; random walk {coverage[1]:.1%}, {score[1]:.1f}")


def run(peers):
    warnings.simplefilter("ignore", UserWarning)
    one = statistics.median(map(unit, range(5)))
    for name in ("meningococcal", "influenza"):
        seconds = first_fit(_read(name)[-1], {"season": 52}, "auto")
        print(f"A first call on {name}: {seconds:.2f} s, {seconds / one:.1f} units")
    _panels(peers)
    _one_step(peers)
    _intervals()
    demand_and_hubs.run(peers)
