"""The accelerator's kernels, compiled for an A100 that is not there. Nothing here runs, so nothing here is a time.

docs/benchmarks.md says what it needs.
"""

import os

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

import math
import re
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jax.experimental import topologies

import ginarjax as gj
from ginarjax._analysis.forecasting.exact import ForecastKernel, Origins
from ginarjax._core.compile import devices, executables
from ginarjax._fit.device_likelihood import attempt_kernel, hard_rows_kernel
from ginarjax._fit.kernels import STEPS, Kernel
from ginarjax._fit.methods.estimate import Estimator
from ginarjax._models import engine_of
from ginarjax._models.base.engine_types import Effort
from ginarjax._models.base.forecast_table import FourierGrid
from ginarjax._models.base.layout import Layout
from ginarjax._models.thinned.sampling import request

from harness.timing import ORDER_4

SERIES, ROWS, NODES = 1024, 512, 32
#: The A100's nominal bytes and float64 operations a second, and the seconds that a launch is assumed to take.
BANDWIDTH, RATE, LAUNCH = 2.04e12, 9.7e12, 4e-6
LAUNCHES = {"fusion", "custom-call", "fft", "sort", "copy"}
INSTRUCTION = re.compile(r"^ *(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z-]*)\((.*)$", re.MULTILINE)


def _device():
    spec = Path(__file__).with_name("a100.txtpb").read_text()
    try:
        return topologies.get_topology_desc("a100", "cuda", target_config=spec, topology="1x1x1").devices[0]
    except (RuntimeError, NotImplementedError) as error:
        print(f"skipped, for want of JAX's CUDA plugin ({str(error).splitlines()[0]}); see docs/benchmarks.md")
        return None


def _programs():
    poisson = gj.GINAR(gj.thinning.Binomial(ORDER_4), gj.innovations.Poisson(10.0))
    mean = gj.LogLinear(1.0, [0.0, 0.0])
    seasonal = gj.GINAR(gj.thinning.Binomial([0.3, 0.2]), gj.innovations.NegativeBinomial(mean, 0.5), season=52)
    ingarch = gj.processes.INGARCH([0.3], [0.4], mean, 0.5, season=52)
    for name, model, effort in (
        ("Po-INAR(4)", poisson, Effort(NODES)),
        ("seasonal NB-INAR(2)", seasonal, Effort(NODES, period=52)),
        ("NB-INAR(2) with two covariates that do not repeat", seasonal, Effort(NODES)),
        ("seasonal INGARCH(1, 1)", ingarch, Effort(1)),
    ):
        kernel = Kernel.for_rounds(Estimator(Layout.of(model), 2 * bool(model.season)), SERIES, ROWS, effort)
        yield f"a round of {sum(STEPS)} Newton steps, {name}", kernel.request()
    estimator = Estimator(Layout.of(seasonal), 2)
    yield "512 hard rows of seasonal NB-INAR(2)", hard_rows_kernel(estimator).request()
    kernel = attempt_kernel(Estimator(Layout.of(engine_of(ingarch).coupled((1,))), 3), SERIES, ROWS, Effort(1))
    yield "one evaluation of a joint fit of that INGARCH", kernel.request()
    origins = Origins(np.zeros((1, 5)), np.zeros((1, 4)), np.zeros((1, 12, 0)))
    static = (Layout.of(poisson), FourierGrid(128), False, ())
    yield "a forecast of 12 steps, Po-INAR(4)", ForecastKernel.suited_to(static, origins, SERIES).request()
    yield "128 simulated steps, Po-INAR(4)", request((1, 2, 3, 4), SERIES, 64, (256, 64))


def _bytes(shapes):
    widths = {"pred": 1, "c64": 8, "c128": 16}
    found = re.findall(r"\b(pred|[fsuc]\d+)\[([\d,]*)\]", shapes)
    return sum(
        widths.get(kind, int(kind[1:] if kind != "pred" else 8) // 8)
        * math.prod(map(int, filter(None, dims.split(","))))
        for kind, dims in found
    )


def _work(bodies, name):
    """The launches of a computation and the bytes that they read and write, and the turns of each loop in it."""
    sizes, launches, moved, loops = {}, 0, 0, []
    for result, shapes, operation, rest in INSTRUCTION.findall(bodies[name]):
        sizes[result] = _bytes(shapes)
        if operation in LAUNCHES:
            operands = re.findall(r"%([^\s,)]+)", rest.partition(")")[0])
            launches, moved = launches + 1, moved + sizes[result] + sum(sizes[one] for one in operands)
        elif operation == "while":
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
            turns, inner = known and int(known[1]), _work(bodies, re.search(r"body=%([^\s,]+)", rest)[1])
            launches, moved = launches + (turns or 1) * inner[0], moved + (turns or 1) * inner[1]
            loops += [turns, *inner[2]]
    return launches, moved, loops


def _report(name, device, function, shapes):
    start = time.perf_counter()
    compiled = executables.traced_for([device], function, shapes).lower().compile()
    print(f"{name}, for {SERIES:,} series: compiled in {time.perf_counter() - start:.0f} s")
    text = compiled.as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))
    entry = re.search(r"^ENTRY %(\S+)", text, re.MULTILINE)[1]
    launches, moved, loops = _work(bodies, entry)
    print(f"  {launches} launches; {len(loops)} loops, {loops.count(None)} of a length that the data decide")
    # Each Newton step has one product with the grid.
    launched = [found for found in INSTRUCTION.findall(bodies[entry]) if found[2] in LAUNCHES]
    products = [i for i, found in enumerate(launched) if "gemm" in found[0] and f"{ROWS}]" in found[1]]
    if len(products) >= sum(STEPS):
        each = len(products) // sum(STEPS)
        print(f"  launches from one Newton step to the next: {np.diff(products[::each]).tolist()}")
    # XLA counts the operations of a loop's body once.
    flops = executables.traced_for(jax.devices()[:1], function, shapes).lower().cost_analysis()["flops"]
    memory = compiled.memory_analysis().temp_size_in_bytes
    print(f"  at most {moved / 1e6:,.0f} MB moved; {flops / 1e9:,.2f} Gflop; {memory / 1e6:,.0f} MB of temporaries")
    estimate = max(moved / BANDWIDTH, flops / RATE) + launches * LAUNCH
    print(f"  an ESTIMATE from the nominal rates, not a measurement: {1e3 * estimate:.1f} ms", flush=True)


def run():
    if (device := _device()) is None:
        return
    # The blocks are those of 80 GB.
    devices.USUAL_MEMORY = 80e9
    with devices.as_accelerator(), jax.enable_x64(True):
        for name, (function, static, shapes) in _programs():
            _report(name, device, partial(function, *static), shapes)
