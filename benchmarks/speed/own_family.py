"""A first study of a family that gives only its pgf, against the same study of its built-in twin.

Each study has a new process and an empty cache, and is timed after the imports. Twins are the same distribution and
get the same random numbers, so their tables must agree.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import ginarjax as gj

TARGET = 3
LENGTH = 200
REPLICATES = 500


class Overdispersed(gj.innovations.AbstractInnovation):
    """The negative binomial innovation."""

    mean: float = gj.parameter("(0, inf)", start=1.0)
    dispersion: float = gj.parameter("(0, inf)", start=0.5)

    @property
    def radius(self):
        return 1 + 1 / (self.mean * self.dispersion)

    def log_pgf(self, z):
        return -jnp.log(1 + self.mean * self.dispersion * (1 - z)) / self.dispersion


class Offspring(gj.thinning.AbstractThinning):
    """Negative binomial thinning. Every operator must give `sample`."""

    @property
    def radius(self):
        return 1 + 1 / self.alpha

    def log_pgf(self, z):
        return -jnp.log(1 + self.alpha * (1 - z))

    def sample(self, key, size):
        return gj.thinning.NegativeBinomial(self.alpha).sample(key, size)


def _model(part, side):
    if part == "innovation":
        family = Overdispersed if side == "own" else gj.innovations.NegativeBinomial
        return gj.GINAR(gj.thinning.Binomial([0.4]), family(2.0, 1.0))
    operator = Offspring if side == "own" else gj.thinning.NegativeBinomial
    return gj.GINAR(operator([0.4]), gj.innovations.Poisson(2.0))


def _study(part, side):
    # The package imports `study` on its first use.
    study = gj.study
    start = time.perf_counter()
    processor = time.process_time()
    table = study(_model(part, side), LENGTH, REPLICATES, progress=False)
    times = {"elapsed": time.perf_counter() - start, "processor": time.process_time() - processor}
    return times | {"table": table[["bias", "sd", "rmse", "failed"]].to_numpy(float).tolist()}


def _in_new_process(part, side):
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache, "PYTHONPATH": str(Path(gj.__file__).parents[1])}
        environment.pop("GINARJAX_NO_CACHE", None)
        command = [sys.executable, __file__, part, side]
        return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def own_family():
    """Print the times for an innovation and for a thinning, and return the larger ratio of elapsed times."""
    ratios = []
    for part in ("innovation", "thinning"):
        own = _in_new_process(part, "own")
        built_in = _in_new_process(part, "built-in")
        if not np.allclose(own["table"], built_in["table"], rtol=0, atol=1e-5):
            raise SystemExit(f"the two studies of the {part} differ, so their times do not compare")
        ratios.append(own["elapsed"] / built_in["elapsed"])
        print(
            f"a first study of your own {part} takes {own['elapsed']:.2f} s against {built_in['elapsed']:.2f} s, "
            f"a ratio of {ratios[-1]:.2f} (target {TARGET}); in processor time {own['processor']:.2f} s against "
            f"{built_in['processor']:.2f} s, or {own['processor'] / built_in['processor']:.2f}"
        )
    return max(ratios)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(_study(*sys.argv[1:])))
    else:
        own_family()
