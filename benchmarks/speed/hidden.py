"""Hidden counts: a batch beside a fully seen one, a first fit, INARMA beside rinarma, and counts in the thousands."""

import statistics
import time
from functools import partial

import numpy as np

import ginarjax as gj

from baselines.peers import outside
from harness.timing import alternated, peak_gigabytes, simulated, timed
from harness.workers import real
from speed.latency import unit
from speed.others import first_fit

#: The innovation mean, the number of series, and further options.
BATCHES = {
    "Po-INAR(1), mean 1": (1.0, 2000, {}),
    "Po-INAR(1), mean 10": (10.0, 500, {}),
    "Seasonal NB-INAR(1), mean 2": (2.0, 200, {"season": 52, "innovation": "negative_binomial"}),
}


def _with_gaps(counts):
    return np.where(np.random.default_rng(0).random(counts.shape) < 0.1, np.nan, counts)


def _batches():
    for name, (mean, series, options) in BATCHES.items():
        counts, fit = simulated([0.5], mean, 500, series), partial(gj.fit_batch, progress=False, **options)
        # So that the fully seen batch has the kernel that a large one gets.
        for _ in range(3):
            fit(np.tile(counts, (5, 1)))
        seen, hidden = alternated([partial(fit, counts), partial(fit, _with_gaps(counts), missing="integrate")], 3)
        if abs(seen.result.params["alpha.L1"].mean() - hidden.result.params["alpha.L1"].mean()) > 0.01:
            raise SystemExit(f"{name}: the gaps have moved the estimates")
        print(f"{name}: {1e3 * hidden.seconds / series:.2f} ms each, {hidden.seconds / seen.seconds:.0f} times as long")


def _outbreaks():
    seconds = first_fit(_with_gaps(real("influenza")), {"missing": "integrate", "innovation": "negative_binomial"})
    units = seconds / statistics.median(map(unit, range(3)))
    print(f"Influenza, NB-INAR(1), a tenth missing: at first {seconds:.1f} s, {units:.1f} units; the target is 10")


def _inarma(peers):
    y = np.asarray(real("bavaria_mumps"))
    for family, theirs in (("poisson", "Poisson"), ("negative_binomial", "NegBin")):
        options = {"process": "inarma", "innovation": family, "presample": "estimated"}
        ours, first = timed(partial(gj.fit, y, **options), 3), first_fit(y, options)
        print(f"INARMA, {family}: {ours.seconds:.2f} s, at first {first:.1f} s; log-likelihood {ours.result.llf:.4f}")
        if "rinarma" in peers:
            (found,), seconds = outside(peers["rinarma"], y[None], theirs)
            # It cuts its pool off, which moves its estimates a little.
            if (abs(found[:3] - ours.result.params[:3]) > ours.result.bse[:3]).any():
                raise SystemExit("rinarma and ginarjax differ by over a standard error")
            print(f"  rinarma: {seconds:.1f} s, {seconds / ours.seconds:.0f} times ours; log-likelihood {found[3]:.4f}")


def _thousands():
    (counts,) = simulated([0.5], 1500.0, 200, 1)
    limit, seen = np.quantile(counts, 0.8).round(), np.random.default_rng(0).binomial(counts.astype(int), 0.8)
    for name, y, options in (
        ("a tenth missing", _with_gaps(counts), {"missing": "integrate"}),
        ("a fifth sold out", np.minimum(counts, limit), {"at_least": counts >= limit}),
        ("80% reported", seen, {"reporting": 0.8}),
    ):
        start, status = time.perf_counter(), gj.fit(y, **options).status
        print(f"Near 3,000, {name}: {status} in {time.perf_counter() - start:.0f} s; peak {peak_gigabytes():.2f} GB")


def run(peers):
    _thousands()
    _outbreaks()
    _inarma(peers)
    _batches()
