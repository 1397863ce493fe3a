"""A batch of models as `jax.vmap` returns it: one model whose every array has further first axes."""

import equinox as eqx
import jax
import numpy as np

from ..._family import Varying, declared_bounds
from .covariates import Link
from .inspection import families_of
from .lag_weights import LagWeights
from .process import Process


def _batch_shapes(module: eqx.Module) -> list[tuple[int, ...]]:
    """The first axes of each parameter of a module whose number of axes for one series is known."""
    shapes = []
    for name, bounds in declared_bounds(module).items():
        value = getattr(module, name)
        start = module.__dataclass_fields__[name].metadata.get("start", 0)
        is_by_lag = name.startswith(("alpha", "phi"))
        axes = int(bounds.shares or is_by_lag or np.ndim(start) > 0)
        if isinstance(value, LagWeights):
            value = value.reproduction
            axes = 0
        # The constant of a link for one alpha may or may not have an axis for the lags, so it tells nothing.
        if isinstance(value, Link) and not is_by_lag:
            value = value.const
        if isinstance(value, Varying):
            value = value.values
            axes += 1
        if value is not None and not callable(value):
            shapes.append(np.shape(value)[: max(np.ndim(value) - axes, 0)])
    return shapes


def batch_shape_of(model: Process) -> tuple[int, ...]:
    """The axes over which the model is a batch; () for one model."""
    parts = (model, *families_of(model).values())
    shape = min((shape for part in parts for shape in _batch_shapes(part)), key=len, default=())
    # A user's own parameter may have more axes than its declaration shows, so only the package's own must agree.
    own = {shape for part in parts if type(part).__module__.startswith("ginarjax") for shape in _batch_shapes(part)}
    leaves = jax.tree.leaves(eqx.filter(model, eqx.is_array))
    if own - {shape} or any(leaf.shape[: len(shape)] != shape for leaf in leaves):
        raise ValueError("the model's parameters have different batch shapes; make the whole model under jax.vmap")
    return shape
