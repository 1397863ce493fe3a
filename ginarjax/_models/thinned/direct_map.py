"""The chain rule written out, for models whose natural parameters are their own or log-linear in them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..._core.numerics.drivers import EitherArray, namespace, to_end, to_front
from ..._core.numerics.structure import Structure, flatten
from ..._core.numerics.tracing import materialize
from ..._family import modules_of, with_values
from ...innovations import AbstractInnovation
from ..base.covariates import LogLinear, used_by
from ..base.engine_types import ThinnedForm
from ..base.layout import Layout
from ..base.process import Process
from ..base.registry import engine_of
from ..base.transitions import Transitions, cross, weighted_sum
from ..laws.stack import Stack
from ..laws.thinned_batch import ThinnedBatch
from .parameterisation import SecondDerivatives


def form_of(model: Process) -> ThinnedForm | None:
    """The model's `ThinnedForm`; None if it has none, or is a user's subclass with a law of its own."""
    return engine_of(model).thinned_form() if type(model).law.__module__.startswith("ginarjax") else None


class DirectMap(NamedTuple):
    """The usual parameterisation, in which each natural parameter is one of the model's, or log-linear in some.

    Its derivatives are written out, so no order, season or covariate needs a compilation.
    """

    thinning: Structure
    innovation: Structure
    #: The model's parameter behind each natural one. For a log-linear one it is the constant.
    thinning_places: Int[np.ndarray, "lags per_lag"]
    innovation_places: Int[np.ndarray, " parameters"]
    #: The links, by the place of their constants.
    links: dict[int, LogLinear]
    #: 1 or -1 where a parameter of the model moves a natural one.
    moves: Float[np.ndarray, "k natural"]
    layout: Layout
    #: As in the `ThinnedForm`.
    sizes: Callable[..., EitherArray] | None
    signs: Int[np.ndarray, "lags per_lag"]

    @classmethod
    def of(cls, layout: Layout) -> "DirectMap | None":
        """The map for a layout; None if it has any module but `LogLinear`, or an innovation tied to its thinning."""
        # Each parameter of this model is its own place in the vector.
        form = form_of(layout.model(np.arange(float(layout.size))))
        if form is None or modules_of(form.thinning):
            return None
        lags = np.size(form.thinning.alpha)
        modules = modules_of(form.innovation)
        innovation = with_values(form.innovation, **{name: np.zeros(()) for name in modules})
        leaves = jax.tree.leaves(form.thinning)
        if (
            type(innovation).given is not AbstractInnovation.given
            or any(type(link) is not LogLinear or np.ndim(link.const) for link in modules.values())
            or not all(isinstance(leaf, np.ndarray) for leaf in (*leaves, *jax.tree.leaves(innovation)))
        ):
            return None
        links: dict[int, Any] = {int(link.const): link for link in modules.values()}  # type: ignore[attr-defined]
        innovation = with_values(innovation, **dict(zip(modules, (link.const for link in links.values()), strict=True)))
        thinning_places = np.stack([np.broadcast_to(leaf, (lags,)) for leaf in leaves], axis=-1).astype(np.int32)
        innovation_places = flatten(innovation).astype(np.int32)
        moves = np.eye(layout.size)[:, np.concatenate([thinning_places.T.ravel(), innovation_places])]
        signs = np.ones(thinning_places.shape, np.int32)
        signs[:, 0] = form.signs
        moves[:, : signs.size] *= signs.T.ravel()
        for place, link in links.items():
            moves[place + 1 : place + 1 + link.coefficients.size] = moves[place]
        thinning = Structure.of(jax.tree.map(lambda _: np.zeros(()), form.thinning))
        return cls(
            thinning,
            Structure.of(innovation),
            thinning_places,
            innovation_places,
            links,
            moves,
            layout,
            form.sizes,
            signs,
        )

    def at(self, theta: Float[EitherArray, "*batch k"], rows: Transitions) -> "_DirectPoint":
        """The laws of the rows at these parameters, with their chain rule."""
        if self.sizes is None:
            sizes = rows.lagged + self.thinning.template.extra
        else:
            sizes = self.sizes(self.layout.model(to_front(theta)), rows.lagged, rows.covariates)
        xp = namespace(theta)
        theta = theta[..., None, :]
        innovation = theta[..., self.innovation_places]
        designs = {}
        for place, link in self.links.items():
            design = xp.concatenate([xp.ones_like(rows.x)[None], to_front(used_by(link, rows.covariates))])
            offset = 0 if link.offset is None else rows.covariates[..., link.offset]
            mean = materialize(xp.exp((to_front(theta[..., place : place + len(design)]) * design).sum(0) + offset))
            innovation = xp.where(self.innovation_places == place, mean[..., None], innovation)
            designs[place] = (design, mean * design)
        families = (
            Stack(self.thinning, theta[..., self.thinning_places] * self.signs),
            Stack(self.innovation, innovation),
        )
        return _DirectPoint(ThinnedBatch(*families, sizes), self.moves, designs)


class _DirectPoint(NamedTuple):
    """A `DirectMap` at one parameter vector for each series."""

    laws: ThinnedBatch
    moves: Float[np.ndarray, "k natural"]
    #: For each link, by the place of its constant: the design matrix, and the mean's derivatives in the coefficients.
    designs: dict[int, tuple[Float[EitherArray, "terms *batch rows"], Float[EitherArray, "terms *batch rows"]]]

    def _folded(self, values: Float[EitherArray, "natural ..."]) -> Float[EitherArray, "k ..."]:
        """The values of the natural parameters, summed for each parameter of the model that moves them."""
        if (self.moves.sum(1) == 1).all():
            source = self.moves.argmax(1)
            return values if len(source) == len(values) and (source == np.arange(len(values))).all() else values[source]
        return namespace(values).tensordot(self.moves.astype(values.dtype), values, 1)

    def _scaled(self, values: Float[EitherArray, "k ... rows"]) -> Float[EitherArray, "k ... rows"]:
        """The values with those of a link's parameters multiplied by the mean's derivative in each."""
        parts = []
        done = 0
        for place, (_, factor) in self.designs.items():
            factor = factor.reshape(len(factor), *[1] * (values.ndim - factor.ndim), *factor.shape[1:])
            parts += [values[done:place], values[place : place + len(factor)] * factor]
            done = place + len(factor)
        return materialize(namespace(values).concatenate([*parts, values[done:]])) if parts else values

    def slopes(self, first: Float[EitherArray, "natural *batch rows"]) -> Float[EitherArray, "k *batch rows"]:
        return self._scaled(self._folded(first))

    def gradient(
        self, first: Float[EitherArray, "natural *batch rows"], weight: Float[EitherArray, "*batch rows"]
    ) -> Float[EitherArray, "*batch k"]:
        return to_end(weighted_sum(self.slopes(first), weight))

    def hessian(
        self,
        first: Float[EitherArray, "natural *batch rows"],
        second: SecondDerivatives,
        weight: Float[EitherArray, "*batch rows"],
    ) -> Float[EitherArray, "*batch k k"]:
        if not self.designs:
            matrix = jax.tree.map(lambda leaf: weighted_sum(leaf, weight), second).matrix()
            return to_end(self._folded(self._folded(matrix).swapaxes(0, 1)), 2)
        # Only the rows and columns of a link differ from row to row by more than their weight.
        xp = namespace(weight)
        size = len(self.moves)
        matrix = second.matrix()
        hessian = to_end(self._folded(self._folded(weighted_sum(matrix, weight)).swapaxes(0, 1)), 2)
        for place, (design, factor) in self.designs.items():
            natural = int(self.moves[place].argmax())
            selector = np.eye(size)[place : place + len(design)]
            across = self.slopes(matrix[natural])
            in_link = selector.sum(0) > 0
            band = cross(factor, across, weight) + cross(factor * first[natural], design, weight) @ selector
            link_rows = selector.T.astype(band.dtype) @ band
            hessian = xp.where(in_link[:, None], link_rows, xp.where(in_link, link_rows.mT, hessian))
        return hessian
