"""Many series, long series, and each other size at ten times the usual one."""

import tracemalloc
from functools import partial

import numpy as np
from scipy import sparse

import ginarjax as gj

from harness.timing import peak_gigabytes, simulated, timed

#: The usual size of the counts of each process beyond GINAR.
LEVELS = {
    "ingarch": 10_000,
    "threshold": 100,
    "signed": 100,
    "nonlinar": 30,
    "dcinar": 30,
    "minification": 30,
    "inarma": 10,
}


def run():
    # Each part of the stream is another window of the same 10,000 paths.
    paths = simulated([0.5], 1.0, 200, 10_000)

    def stream(parts):
        return gj.fit_batch((paths[:, start : start + 100] for start in range(parts)), progress=False).converged

    stream(2)
    for parts in (1, 10, 100):
        timing = timed(lambda parts=parts: stream(parts), repeats=1, warm_up=False)
        print(f"{10_000 * parts:,} series of 100, streamed: {timing.seconds:.1f} s", end="; ")
        print(f"{timing.result.mean():.4%} converged; peak memory {peak_gigabytes():.2f} GB")
    long = simulated([0.5], 1.0, 10_000, 100).ravel()
    for n in (100_000, 1_000_000):
        print(f"one series of {n:,}: {1e3 * timed(lambda n=n: gj.fit(long[:n])).seconds:.0f} ms")
    for work, sizes, prepare in _TENFOLD:
        figures = []
        for size in sizes:
            call = prepare(size)
            seconds = timed(call, repeats=1).seconds
            figures.append(f"{size:,}: {seconds:.3g} s, {_megabytes(call):.0f} MB")
        print(work, "; ".join(figures))


def _megabytes(call):
    """The most memory that NumPy and Python hold during a call, beyond what they held before."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _path(level, length=200, seed=0):
    rng = np.random.default_rng(seed)
    y = [level]
    for _ in range(length - 1):
        y.append(rng.binomial(y[-1], 0.5) + rng.poisson(level / 2))
    return np.array(y, float)


def _coupled_forecast(series):
    ring = sparse.csr_array(sparse.eye(series, k=1) + sparse.eye(series, k=-1))
    counts = np.stack([_path(4, 40, seed) for seed in range(series)])
    return partial(gj.fit_joint(counts, neighbours=ring, fixed={"phi.L1": 0.1}).forecast, 4)


def _fit_with_covariates(columns):
    return partial(gj.fit, _path(5, 2000), exog=np.random.default_rng(0).normal(size=(2000, columns)))


def _fit_near(level, gaps=(), **options):
    y = _path(level)
    y[list(gaps)] = np.nan
    return partial(gj.fit, y, **options)


_TENFOLD = [
    ("forecast(4) of a ring of coupled series", (100, 1000), _coupled_forecast),
    ("fit with covariates", (30, 300), _fit_with_covariates),
    ("forecast steps", (100, 1000), lambda steps: partial(gj.fit(_path(20)).get_forecast, steps)),
    ("forecast(12) of counts near", (99_000, 990_000), lambda level: partial(gj.fit(_path(level)).get_forecast, 12)),
    ("ginar, counts near", (10_000, 100_000), _fit_near),
    *(
        (f"{process}, counts near", (level, 10 * level), partial(_fit_near, process=process))
        for process, level in LEVELS.items()
    ),
    ("three gaps summed over, counts near", (30, 300), partial(_fit_near, gaps=(20, 50, 51), missing="integrate")),
]
