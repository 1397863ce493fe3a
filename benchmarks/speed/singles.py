"""One series at a time: warm fits, long orders, outbreaks, the command line and the number of compilations."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import pandas as pd

import ginarjax as gj
from ginarjax._core.compile import executables

from baselines.recipe import Recipe
from harness.timing import DATA, alternated, require_agreement, simulated, timed

NB = {"innovation": "negative_binomial"}


def _compilations():
    before = executables.compilations()
    for n, mean in zip(
        np.geomspace(50, 2000, 50), np.random.default_rng(0).permutation(np.geomspace(0.5, 100, 50)), strict=True
    ):
        gj.fit(simulated([0.5], mean, int(n), 1)[0])
    print(f"50 single fits: {executables.compilations() - before} compilation(s)")


def _seasonal():
    y = pd.read_csv(DATA / "meningococcal.csv")["Disease"]
    ours = timed(lambda: gj.fit(y, 4, season=52, **NB), repeats=9)
    recipe = timed(lambda: Recipe(y, 4, season=52, **NB).fit()[0], repeats=1, warm_up=False)
    require_agreement("the recipe", recipe.result, ours.result.params, ours.result.bse)
    print(
        f"seasonal NB-INAR(4): {1e3 * ours.seconds:.0f} ms, {recipe.seconds / ours.seconds:.0f} times the recipe",
        end="; ",
    )
    print(f"compiling {ours.compiling:.0f} s")


def _long_orders():
    y = simulated(np.full(52, 0.01), 2.0, 1000, 1)[0]
    ours, recipe = timed(lambda: gj.fit(y, 52), repeats=3), Recipe(y, 52)
    start = recipe.start()
    gradient = timed(lambda: [recipe.loss(start + step) for step in np.eye(54, 53) * 1e-8], repeats=1, warm_up=False)
    print(
        f"order 52 ({ours.result.status}): {ours.seconds:.2f} s, against {gradient.seconds:.2f} s for a "
        "gradient of the recipe"
    )


def _outbreak():
    influenza = pd.read_csv(DATA / "influenza.csv")["count"]
    small = pd.Series(simulated([0.5], 1.0, len(influenza), 1, dispersion=1.0)[0])
    hard, easy = (t.seconds for t in alternated([partial(gj.fit, y, **NB) for y in (influenza, small)], repeats=15))
    print(f"influenza NB-INAR(1): {1e3 * hard:.0f} ms, {hard / easy:.0f} times small counts ({1e3 * easy:.0f} ms)")


def _command_line():
    def process(*arguments, repeats):
        command = [sys.executable, *arguments]
        return timed(
            lambda: subprocess.run(command, env=environment, check=True, capture_output=True), repeats, False
        ).seconds

    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache}
        imports = process("-c", "import jax, equinox, pandas", repeats=3)
        first, later = (process("-m", "ginarjax", "fit", DATA / "campy.csv", repeats=repeats) for repeats in (1, 3))
    print(
        f"ginarjax fit: {first / imports:.1f} times the imports ({imports:.1f} s) at first, then "
        f"{later / imports:.1f} times"
    )


def run():
    for part in (_compilations, _seasonal, _long_orders, _outbreak, _command_line):
        part()
