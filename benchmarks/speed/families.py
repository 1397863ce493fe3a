"""Each built-in family's warm fit over the negative binomial's, on the real series whose counts stay under 500."""

import time
import warnings

import pandas as pd

import ginarjax as gj
from ginarjax._fit.options import families_in

from harness.timing import DATA

SERIES = (
    "bavaria_measles",
    "bavaria_mumps",
    "campy",
    "cuts",
    "downloads",
    "ehec",
    "goldparticle",
    "measles",
    "meningococcal",
    "polio",
    "school_influenza",
)
TARGET = 20


def counts_of(name):
    table = pd.read_csv(DATA / f"{name}.csv")
    return table["count" if "count" in table else table.columns[-1]].to_numpy()


def seconds_to_fit(y, options):
    """The processor time of one fit, which other work on the machine changes little, and its status."""
    start = time.process_time()
    status = gj.fit(y, **options).status
    return time.process_time() - start, status


def warm_seconds(y, options, repeats):
    return min(seconds_to_fit(y, options)[0] for _ in range(repeats))


def run(repeats=3):
    warnings.simplefilter("ignore")
    series = {name: counts_of(name) for name in SERIES}
    reference = {"innovation": "negative_binomial"}
    choices = [("innovation", name) for name in families_in(gj.innovations)]
    choices += [("thinning", name) for name in families_in(gj.thinning)]
    for part, family in sorted(choices, key=lambda choice: choice != ("innovation", "negative_binomial")):
        ratios = {}
        firsts = []
        failures = []
        for name, y in series.items():
            try:
                first, status = seconds_to_fit(y, {part: family})
            except ValueError:
                continue
            firsts.append(first)
            failures += [name] * (status == "not_converged")
            ratios[name] = warm_seconds(y, {part: family}, repeats) / warm_seconds(y, reference, repeats + 1)
        if ratios:
            ratio = pd.Series(ratios)
            print(
                f"{part} {family}: {len(ratio)} series, median {ratio.median():.1f} times, at most {ratio.max():.1f} "
                f"({ratio.idxmax()}); slowest first fit {max(firsts):.1f} s; "
                f"above {TARGET}: {ratio[ratio > TARGET].round().to_dict() or 'none'}; "
                f"not converged: {failures or 'none'}",
                flush=True,
            )
