"""First fits, warm batches and warm single fits, beside the last release. The two sides take turns.

The option `--row` chooses rows:

    python benchmarks/run.py release --row single --row batch-1-poisson
"""

import io
import statistics
import subprocess
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from harness.workers import ROOT, chosen, real, simulated, worker
from speed.batches import VARIANTS, WORKLOADS
from speed.panels import SEASONS, real_panel

RELEASE, SLOWEST = "c9a4b52", 1.1
NB = {"innovation": "negative_binomial"}
#: A row is repeated for this long, and at least this often.
SECONDS, FEWEST_ROUNDS = 4.0, 5
#: The release changes to a quicker route once enough work has repaid it, so its batches are first run for this long.
SETTLING_SECONDS = 6.0
FIRST_FITS = 5


def _rows():
    """For each name: the worker's function, what makes its data, and its options."""
    rows = {
        "single-poisson": ("fit", partial(simulated, [0.5], 1.0, 500), {}),
        "single-seasonal": ("fit", partial(real, "meningococcal"), NB | {"order": 4, "season": 52}),
        "single-order-52": ("fit", partial(simulated, np.full(52, 0.01), 2.0, 1000), {"order": 52}),
        "single-influenza": ("fit", partial(real, "influenza"), NB),
    }
    rows |= {name.replace("single", "first"): row for name, row in rows.items()}
    rows["first-ingarch"] = ("fit", partial(real, "meningococcal"), {"process": "ingarch", "season": 52})
    rows["first-katz"] = ("fit", partial(real, "campy"), {"innovation": "katz"})
    rows["first-dcinar"] = ("fit", partial(real, "cuts"), {"process": "dcinar"})
    for name, season in SEASONS.items():
        rows[f"panel-{name}"] = ("fit_batch", partial(real_panel, name), NB | {"order": 2, "season": season})
    # Under binomial thinning its theta would be 0, where rounding decides whether it has a standard error.
    rows["batch-dcinar"] = (
        "fit_batch",
        partial(simulated, [0.5], 1.5, 500, 1000, "negative_binomial"),
        {"process": "dcinar"},
    )
    rows["batch-ingarch"] = ("fit_batch", partial(simulated, [0.5], 3.0, 400, 500), {"process": "ingarch"})
    rows["batch-small"] = ("fit_batch", partial(simulated, [0.3, 0.2], 3.0, 200, 300), {"order": 2})
    rows["batch-seasonal"] = (
        "fit_batch",
        partial(simulated, [0.3, 0.2], 5.0, 313, 1000, dispersion=0.2),
        NB | {"order": 2, "season": 52},
    )
    for method in ("cls", "whittle", "saddlepoint"):
        rows[f"batch-{method}"] = ("fit_batch", partial(simulated, [0.5], 1.0, 500, 10_000), {"method": method})
    for alpha, mean, series in WORKLOADS.values():
        for (thinning, innovation), change in [(("binomial", "poisson"), {}), *VARIANTS.values()]:
            kind = "poisson" if thinning == "binomial" else "nb-thinning"
            kind = kind if innovation == "poisson" else f"nb-dispersion-{change.get('dispersion', 0):g}"
            options = {"order": len(alpha), "thinning": thinning, "innovation": innovation}
            data = partial(simulated, alpha, mean, 500, series, **change)
            rows[f"batch-{len(alpha)}-{kind}"] = ("fit_batch", data, options)
    return rows


def _extract(folder):
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "ginarjax"], stdout=subprocess.PIPE)
    if archive.returncode:
        raise SystemExit(f"this benchmark needs a git clone whose history has commit {RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def _require_agreement(name, ours, released):
    if not np.array_equal(ours[2], released[2]):
        raise SystemExit(f"{name}: {np.sum(ours[2] != released[2])} statuses differ from the release's")
    # A degenerate series has no optimum, so its estimates say only where the search stopped.
    estimated = ours[2] != "degenerate"
    for part, found, expected, rtol in zip(
        ("estimates", "standard errors"), ours, released, (1e-5, 1e-3), strict=False
    ):
        if not (close := np.isclose(found, expected, rtol, atol=1e-6, equal_nan=True)[estimated]).all():
            raise SystemExit(f"{name}: {np.sum(~close)} {part} differ from the release's, so the times do not compare")


def _warm(call, wanted):
    call()
    seconds = 0
    while seconds < wanted:
        seconds += call()[0]
    call()


def _compare(name, sides, settling):
    _warm(sides[0], 0)
    _warm(sides[1], settling)
    rounds = []
    while len(rounds) < FEWEST_ROUNDS or np.sum(rounds) < SECONDS:
        # Each goes first in turn, in case the one before leaves the processor busy or its caches cold.
        turn = 1 if len(rounds) % 2 else -1
        seconds, answers = zip(*[side() for side in sides[::turn]][::turn], strict=True)
        rounds.append(seconds)
    _require_agreement(name, *answers)
    _report(name, rounds)


def _first(source, function, data, options):
    with tempfile.TemporaryDirectory() as cache, worker(cache, source) as call:
        return call(function, data, **options)[0]


def _report(name, rounds):
    (ours, released), ratio = np.median(rounds, axis=0), statistics.median(a / b for a, b in rounds)
    verdict = "met" if ratio <= SLOWEST else "MISSED"
    print(f"{name:30}{1e3 * ours:12.2f}{1e3 * released:12.2f}{ratio:8.2f}{len(rounds):8}  {verdict}", flush=True)


def run(patterns=()):
    rows = chosen(_rows(), patterns)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        _extract(folder / "release")
        with worker(folder / "cache") as ours, worker(folder / "release-cache", folder / "release") as released:
            print(f"{'':30}{'now, ms':>12}{RELEASE + ', ms':>12}{'ratio':>8}{'rounds':>8}  at most {SLOWEST}")
            for row, (function, make, options) in rows.items():
                data = make()
                if row.startswith("first"):
                    sources = (ROOT, folder / "release")
                    rounds = [[_first(each, function, data, options) for each in sources] for _ in range(FIRST_FITS)]
                    _report(row, rounds)
                else:
                    sides = [partial(call, function, data, **options) for call in (ours, released)]
                    _compare(row, sides, SETTLING_SECONDS * (function == "fit_batch"))
