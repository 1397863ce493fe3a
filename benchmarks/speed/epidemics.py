"""INGARCH and joint fits, beside hhh4 and tscount."""

import statistics
from functools import partial
from itertools import product

import numpy as np
from scipy import sparse

import ginarjax as gj
from ginarjax._analysis.forecasting.sampling import stationary_paths

from baselines.peers import outside
from harness.timing import DATA, peak_gigabytes, require_agreement, timed
from speed.latency import unit
from speed.others import first_fit

SERIES, SAMPLE, WEEKS = 2000, 4, 416
SEASONAL = {"process": "ingarch", "season": 52}
#: Each peer's seasonal negative binomial model, as a process to simulate and as our options.
BATCHES = {
    "hhh4": (gj.processes.INGARCH([0.6], [], gj.LogLinear(1.0, [0.5, 0.5]), 0.3, season=52), {"feedback": 0}),
    # Its wave starts at 0, since tscount leaves the covariates out of the stationary start.
    "tscount": (
        gj.processes.INGARCH([0.4], [0.3], gj.LogLinear(0.5, [0.3, -0.036]), 0.1, link="log", season=52),
        {"link": "log", "presample": "stationary"},
    ),
}


def _beside(name, found, ours, errors, seconds):
    # tscount's search stops short of the optimum.
    gap = require_agreement(name, found[0], ours, errors, 0.5 if name == "tscount" else 0.1)
    print(f"  {name}: {found[1]:.3f} s, {found[1] / seconds:,.0f} times ours; agrees to {gap:.0e} s.e.", flush=True)


def _batches(peers):
    for name, (model, options) in BATCHES.items():
        panel = stationary_paths(model, np.random.default_rng(0), SERIES, np.zeros((WEEKS, 0)))
        fit = partial(gj.fit_batch, progress=False, **SEASONAL, **options)
        ours = timed(lambda fit=fit, panel=panel: (batch := fit(panel), batch.bse))
        each, converged = ours.seconds / SERIES, ours.result[0].converged.sum()
        print(f"{name}'s model: {1e6 * each:,.0f} us a series; compiling {ours.compiling:.1f} s; {converged} converged")
        if name in peers:
            # tscount finds the mean by the Poisson likelihood, and the dispersion afterwards.
            same = fit(panel[:SAMPLE], **({"distribution": "poisson"} if name == "tscount" else {}))
            _beside(name, outside(peers[name], "batch", panel[:SAMPLE], 52), same.params, same.bse, each)


def _districts(peers, counts, touching):
    ours = timed(lambda: gj.fit_joint(counts, neighbours=touching, feedback=0, **SEASONAL), repeats=9)
    print(f"140 coupled districts: {ours.seconds:.3f} s; log-likelihood {ours.result.llf:.6f}")
    if "hhh4" in peers:
        found = outside(peers["hhh4"], "coupled", counts, 52, touching)
        _beside("hhh4", found, ours.result.params, ours.result.bse, ours.seconds)


def _random_effects(peers, counts, touching):
    options = SEASONAL | {
        "feedback": 0,
        "neighbours": touching,
        "decay": "power_law",
        "random": ["const", "alpha", "phi"],
    }
    cold = first_fit(counts, options, "fit_joint")
    ours = timed(lambda: gj.fit_joint(counts, **options), repeats=5)
    print(f"With a power law and three random effects: {cold:.2f} s cold, {ours.seconds:.2f} s warm")
    if "hhh4" in peers:
        (variances,), seconds = outside(peers["hhh4"], "random", counts, 52, touching)
        gap = abs(ours.result.random_variances / variances - 1).max()
        if gap > 0.01:
            raise SystemExit(f"the variances differ from hhh4's by {gap:.1%}")
        print(
            f"  hhh4: {seconds:.1f} s, {seconds / cold:.0f} and {seconds / ours.seconds:.0f} times; agrees to {gap:.0e}"
        )


def _ring(series):
    """Each has the two series on either side as its neighbours."""
    rng, counts = np.random.default_rng(0), [np.ones(series)]
    touching = sum(sparse.eye_array(series, k=k) for k in (-2, -1, 1, 2)).tocsr()
    levels = rng.normal(0, 0.5, series)
    for t in range(400):
        mean = np.exp(levels + 0.5 * np.cos(t * np.pi / 26)) + 0.4 * counts[-1] + 0.05 * (touching @ counts[-1])
        counts.append(rng.negative_binomial(3, 3 / (3 + mean)))
    return np.array(counts[1:]).T, touching


def _scale():
    for series, kind in product((1000, 10_000), ("separate", "random")):
        counts, touching = _ring(series)
        fit = partial(gj.fit_joint, counts, neighbours=touching, feedback=0, **{kind: "const"}, **SEASONAL)
        ours = timed(fit, repeats=1, warm_up=False)
        rates = ours.result.params[["alpha.L1", "phi.L1"]]
        if not ours.result.converged or not np.allclose(rates, [0.4, 0.05], atol=0.01):
            raise SystemExit(f"the joint fit missed its true model: {dict(rates)}")
        print(f"{series:,} coupled series of 400, {kind}: {ours.seconds:.1f} s; peak memory {peak_gigabytes():.2f} GB")


def run(peers):
    counts, touching = (
        np.loadtxt(DATA / f"influenza_{name}.csv", delimiter=",", skiprows=1) for name in ("districts", "neighbours")
    )
    one = statistics.median(map(unit, range(5)))
    single = first_fit(counts.sum(axis=1), SEASONAL)
    joint = first_fit(counts.T, SEASONAL | {"feedback": 0, "neighbours": touching}, "fit_joint")
    print(f"A first fit: {single:.2f} s, {single / one:.1f} units; a joint one {joint:.2f} s, {joint / one:.1f} units")
    _batches(peers)
    _districts(peers, counts.T, touching)
    _random_effects(peers, counts.T[:, :312], touching)
    _scale()
