"""One evaluation of value, score and Hessian by the kernel for batches, on one core, beside XLA's bare arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np

import ginarjax as gj
from ginarjax._core.compile import executables
from ginarjax._core.compile.executor import stepwise
from ginarjax._core.numerics.structure import flatten
from ginarjax._core.numerics.tracing import materialize
from ginarjax._fit.pool import Pool
from ginarjax._fit.tile_kernel import TileKernel
from ginarjax._models import engine_for
from ginarjax._models.base.layout import Layout
from ginarjax._models.base.transitions import transitions_of_series, usable

from harness.timing import ORDER_4, alternated, simulated

SERIES, ROWS, NODES, FEATURES, LAGS = 256, 512, 24, 37, (1, 2, 3, 4)


def _bare(angles, features):
    """One complex exponential for each row and node, and its products with the features."""

    def one(series):
        integrand = jnp.exp(materialize(series[0]) * (1 + 9j))
        return (series[1] @ jnp.concatenate([integrand.real, integrand.imag])).sum()

    return jax.lax.map(one, (angles, features))


def run():
    rng, panel = np.random.default_rng(0), simulated(ORDER_4, 10.0, 504, SERIES).astype(np.float32)
    model = gj.GINAR(gj.thinning.Binomial(ORDER_4), gj.innovations.Poisson(10.0))
    layout, theta, members = Layout.of(model), np.tile(flatten(model), (SERIES, 1)), np.arange(SERIES)
    rows, filled = transitions_of_series(panel, np.zeros((*panel.shape, 0)), usable(panel, LAGS, 4), LAGS, 4, 0)
    rows = jax.tree.map(lambda leaf: leaf.astype(float), rows)
    with stepwise():
        pool = Pool(TileKernel.suited_to(layout, rows, filled, NODES), rows, filled)
        arrays = jax.device_put((-rng.random((SERIES, NODES, ROWS)), rng.random((SERIES, FEATURES, 2 * NODES))))
        bare = executables.executable(_bare, (), tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays))
        sides = [lambda how=how: pool.likelihood(theta, members, 0 * members, members * 0 + how > 0) for how in (0, 1)]
        sides += [lambda: engine_for(layout, 0).likelihood(theta, rows, 2, 0 * members, members < 0)]
        timings = alternated([*sides, lambda: bare(*arrays).block_until_ready()], repeats=10)
    exact, single, numpy, plain = (1e6 * timing.seconds / SERIES for timing in timings)
    np.testing.assert_allclose(timings[0].result[0].hessian, timings[2].result[0].hessian, rtol=1e-7)
    print(
        f"Po-INAR(4), one evaluation: {exact:.0f} us a series, {single:.0f} us in float32 and {numpy:.0f} us stepwise"
    )
    print(f"  {exact / plain:.2f} times XLA's complex exp and the matrix product alone, at {NODES} nodes")
