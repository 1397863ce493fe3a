"""The command that checks an accelerator against the CPU."""

import contextlib
import itertools
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from typing import Any, TypeVar

import click
import jax
import numpy as np
import pandas as pd

from .. import innovations, thinning
from .._analysis.forecasting.sampling import stationary_paths
from .._api.fitting import fit_batch
from .._api.joint import fit_joint
from .._core.compile import devices
from .._core.compile.executor import FEWEST_SERIES
from .._core.compile.threads import thread_count
from .._models.base.covariates import LogLinear
from .._models.base.process import Process
from ..processes import GINAR, INGARCH

Answer = TypeVar("Answer")
#: Makes the context in which work goes to one kind of device.
Placement = Callable[[], contextlib.AbstractContextManager[object]]
#: A model's name, the kind of work, the work, and what says how two of its answers differ.
Work = tuple[str, str, Callable[[], Any], Callable[[Any, Any], str]]

#: The most that the two may differ: estimates in standard errors, standard errors relatively, and log-likelihoods.
_TOLERANCES = {"estimates": 1e-6, "standard errors": 1e-4, "log-likelihoods": 1e-6}
#: The same for a gradient, relative to 1 plus its size.
_GRADIENT_TOLERANCE = 1e-7
_LENGTH = 500
_SEASONAL_MEAN = LogLinear(1.0, [0.5, 0.3])


def _models() -> Iterator[tuple[str, Process, dict[str, Any]]]:
    """The name of each model to simulate, fit and forecast; the model; and the options that fit it."""
    yield "Po-INAR(1)", GINAR(thinning.Binomial([0.5]), innovations.Poisson(1.0)), {}
    yield "Po-INAR(4)", GINAR(thinning.Binomial([0.1, 0.2, 0.1, 0.3]), innovations.Poisson(10.0)), {}
    innovation = innovations.NegativeBinomial(_SEASONAL_MEAN, 0.5)
    options = {"innovation": "negative_binomial", "season": 52}
    yield "seasonal NB-INAR(2)", GINAR(thinning.Binomial([0.3, 0.2]), innovation, season=52), options


def _paths(model: Process, series: int) -> np.ndarray:
    return stationary_paths(model, np.random.default_rng(0), series, np.zeros((_LENGTH, 0)))


def _ginar_work(series: int) -> Iterator[Work]:
    """A simulation, a fit and a forecast of each model. The last two start from the CPU's answer to the one before."""
    for name, model, options in _models():
        yield name, "simulate", partial(_paths, model, series), _fault_in_paths
        with jax.default_device("cpu"):
            fit = partial(fit_batch, _paths(model, series), model.order, progress=False, **options)
        yield name, "fit", fit, _fault_in_fits
        with jax.default_device("cpu"):
            batch = fit()
        yield name, "forecast", partial(batch.forecast, 12, level=95), _fault_in_forecasts


def _other_work(series: int) -> Iterator[Work]:
    """Outbreaks, INGARCH, a joint fit and a gradient."""
    from scipy import sparse

    batch = partial(fit_batch, progress=False)
    model = GINAR(thinning.Binomial([0.5]), innovations.Poisson(1.0))
    with jax.default_device("cpu"):
        outbreaks = _paths(model, series)
    # No contour that a series' rows share reaches these counts.
    outbreaks[::4, 100:103] = 90, 200, 70
    yield "with outbreaks", "fit", partial(batch, outbreaks), _fault_in_fits

    with jax.default_device("cpu"):
        epidemics = _paths(INGARCH([0.3], [0.4], _SEASONAL_MEAN, 0.2, season=52), series)
    yield "seasonal INGARCH", "fit", partial(batch, epidemics, process="ingarch", season=52), _fault_in_fits
    chain = sparse.eye_array(series, k=1) + sparse.eye_array(series, k=-1)
    joint = partial(fit_joint, epidemics, neighbours=chain, process="ingarch", feedback=0, season=52, separate="const")
    yield "coupled INGARCH", "joint", joint, _fault_in_fits

    @jax.jit
    def gradients(model: GINAR, counts: jax.Array) -> GINAR:
        return jax.vmap(lambda y: jax.grad(lambda model: model.log_likelihood(y))(model))(counts)

    def gradient() -> np.ndarray:
        with jax.enable_x64(True):
            return np.column_stack(jax.tree.leaves(gradients(model, 1.0 * outbreaks)))

    yield "with outbreaks", "gradient", gradient, _fault_in_gradients


def _on_both(work: Callable[[], Answer], accelerator: Placement) -> tuple[list[Answer], list[float]]:
    """The CPU's answer and the accelerator's, and the seconds of a first and a second call of each."""
    answers = []
    seconds = []
    for placement in (partial(jax.default_device, "cpu"), accelerator):
        with placement():
            for _ in range(2):
                start = time.perf_counter()
                answer = work()
                seconds.append(time.perf_counter() - start)
        answers.append(answer)
    return answers, seconds


def _fault_in_fits(cpu: Any, gpu: Any) -> str:
    """How two batches or two joint fits differ beyond the tolerances, or an empty string if they do not."""
    if differing := int(np.sum(cpu.status != gpu.status)):
        return f"{differing} statuses differ"
    for name, field in zip(_TOLERANCES, ("params", "bse", "llf"), strict=True):
        if not np.array_equal(np.isnan(getattr(cpu, field)), np.isnan(getattr(gpu, field))):
            return f"{name} are missing on one side only"
    # A joint fit's log-likelihood is a sum over its series, so its gap is divided by their number.
    llf = (gpu.llf - cpu.llf) * np.size(cpu.llf) / len(cpu)
    gaps = ((gpu.params - cpu.params) / cpu.bse.fillna(1), gpu.bse / cpu.bse - 1, llf)
    for (name, most), gap in zip(_TOLERANCES.items(), gaps, strict=True):
        if not (largest := np.nanmax(np.abs(gap))) <= most:
            return f"{name} differ by {largest:.1e}"
    return ""


def _fault_in_gradients(cpu: np.ndarray, gpu: np.ndarray) -> str:
    largest = np.max(abs(gpu - cpu) / (1 + abs(cpu)))
    return "" if largest <= _GRADIENT_TOLERANCE else f"gradients differ by {largest:.1e}"


def _fault_in_paths(cpu: np.ndarray, gpu: np.ndarray) -> str:
    return "" if np.array_equal(cpu, gpu) else "the paths differ"


def _fault_in_forecasts(cpu: pd.DataFrame, gpu: pd.DataFrame) -> str:
    return "" if cpu.equals(gpu) else "the quantiles differ"


def _checks(series: int, accelerator: Placement) -> Iterator[tuple[str, str, list[float], str]]:
    """For each check: the model's name, the kind of work, the four timings, and how the answers differ, if they do."""
    for name, kind, work, fault_in in itertools.chain(_ginar_work(series), _other_work(series)):
        try:
            answers, seconds = _on_both(work, accelerator)
        except jax.errors.JaxRuntimeError as error:
            # The report goes on, since the other checks help to find the cause.
            yield name, kind, [np.nan] * 4, f"failed: {str(error).splitlines()[0]}"
        else:
            yield name, kind, seconds, fault_in(*answers)


def _machine(on_cpu: bool) -> list[str]:
    """The lines of the report that say what it ran on. They name no user, host or path."""
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("ginarjax", "jax", "jaxlib", "numpy"))
    cards = devices.in_use()
    card = f"{len(cards)} x {cards[0].device_kind}, {' '.join(cards[0].client.platform_version.split())}"
    return [
        f"{versions}; Python {platform.python_version()}",
        f"CPU: {platform.system()} {platform.machine()}, {thread_count()} threads",
        f"GPU: {'its kernels on the CPU' if on_cpu else card}",
    ]


@click.command("check-gpu")
@click.option("--series", type=click.IntRange(FEWEST_SERIES), help="How many to fit: 4,096, or with --on-cpu 64.")
@click.option("--on-cpu", is_flag=True, help="Run the GPU's kernels on the CPU. The times then say nothing of a GPU.")
def check_gpu(series: int | None, on_cpu: bool) -> None:
    """Check a GPU's answers against the CPU's, and time both."""
    if not (on_cpu or devices.on_accelerator()):
        raise ValueError(
            "JAX finds no GPU; install the extra 'cuda', or pass --on-cpu to check its kernels without one"
        )
    series = series or (FEWEST_SERIES if on_cpu else 4096)
    accelerator: Placement = devices.as_accelerator if on_cpu else contextlib.nullcontext
    # The report is a block of Markdown, which keeps its columns when it is pasted.
    click.echo("\n".join(["```text", *_machine(on_cpu)]))
    click.echo(f"Seconds for {series:,} series of {_LENGTH} counts; a first call includes compilation.")
    line = "{:<20}{:<9}{:>10}{:>10}{:>10}{:>10}  {}".format
    agree = True
    click.echo(line("model", "work", "CPU first", "CPU again", "GPU first", "GPU again", "answers"))
    with warnings.catch_warnings():
        # Among thousands of simulated series, a few look like a misfit.
        warnings.simplefilter("ignore", UserWarning)
        for name, work, seconds, fault in _checks(series, accelerator):
            click.echo(line(name, work, *(f"{timing:.2f}" for timing in seconds), fault or "agree"))
            agree &= not fault
    click.echo("```")
    if not agree:
        raise ValueError("the GPU's answers are not the CPU's; set JAX_PLATFORMS=cpu, and please report this table")
