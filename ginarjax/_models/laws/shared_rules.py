"""Which path and rule the rows of a series share, and when a longer rule is worth a try."""

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..._core.inversion import contour, integral, shared_contour
from ..._core.inversion.contour import Path
from ..._core.inversion.quadrature import RuleSequence, gauss_legendre, half_circle, rule_sequence
from ..._core.numerics.drivers import EitherArray, namespace, to_front
from .escalation import Escalation
from .quadrature_sums import Rule
from .thinned_batch import ThinnedBatch

#: One panel of nodes fills a processor's widest vector.
PANEL = 8
#: A loop that JAX traces for a user has more to gain from fewer turns than from fewer nodes.
_TRACED_PANEL = 24
#: The number of panels in each rule.
_PANELS = (1, 2, 3, 4, 5, 6, 7, 9, 12, 16, 24)
_MOST_NODES = 192
#: The longest rules are for rows that prove to need them.
_MOST_AT_FIRST = 96
#: The relative error that an inexact evaluation allows in each probability.
_INEXACT_TOLERANCE = 3e-3
#: The share of the usual nodes that an inexact evaluation starts with.
_INEXACT_SHARE = 0.6
#: A row on its own contour costs as much as this many nodes on the shared one.
_NODES_FOR_A_ROW = 800
#: The same for a row with covariates, if a kernel takes it on its own contour.
_NODES_FOR_A_COMPILED_ROW = 100
#: To set up contours for any rows at all costs as much as a rule of this many nodes.
_SHORT_RULE = 32

#: The four fields of a `SharedContour` in their order, and then the tolerance.
Plan = Float[EitherArray, "*batch 5"]


def tolerance(inexact: Bool[EitherArray, "*batch"]) -> Float[EitherArray, "*batch"]:
    """The relative error that each probability may have."""
    return namespace(inexact).where(inexact, _INEXACT_TOLERANCE, integral.TOLERANCE)


def rules_of(escalation: Escalation, panel: int = PANEL) -> RuleSequence:
    """The rules of growing size for a shared contour, in panels of so many nodes."""
    if escalation.inversion == "fixed":
        return rule_sequence(gauss_legendre, (escalation.fixed_nodes,), _TRACED_PANEL)
    return rule_sequence(half_circle, tuple(n * panel for n in _PANELS if n == 1 or n * panel <= _MOST_NODES), panel)


def attempt_size_for(wanted: Float[np.ndarray, " series"], wide: bool) -> int:
    """The panel for series that want so many nodes. It has one of a few sizes, so that few kernels are compiled."""
    sizes, share = ((16, 32, 64, 128), 0.99) if wide else ((PANEL, 16, 24, 32, 48), 0.6)
    return sizes[np.searchsorted(sizes[:-1], np.quantile(wanted, share))]


def plan_for(
    escalation: Escalation,
    laws: ThinnedBatch,
    largest: Float[EitherArray, "*batch"],
    inexact: Bool[EitherArray, "*batch"],
    typical: Float[EitherArray, "*batch"] | None = None,
) -> tuple[Plan, Float[EitherArray, "*batch"]]:
    """How all rows are first tried, and the nodes to start with, which are fewer for an inexact answer.

    The first of the `laws` is that of a typical row. A second, if there are covariates, is that of the `largest` count.
    Given the `typical` count too, the contour moves towards it if the laws put it far out in a tail.
    """
    xp = namespace(laws.sizes)
    if escalation.inversion == "fixed":
        return xp.full((*inexact.shape, 5), integral.PAPER_TOLERANCE), xp.zeros(inexact.shape)
    counting, innovation, radius = laws.untilted()
    of_past = (laws.sizes * counting).sum(-1)[..., 0]
    innovation = innovation[..., 0]
    carried, thinned = of_past
    # The contour leaves the unit circle only for at least this gain. Without covariates more is asked, since the
    # early steps are then in float32, which has few digits to cancel.
    least_gain = 0.25 if laws.sizes.shape[-2] > 1 else 1.5
    if (inner := laws.inner_radius) is not None:
        # A row's lags may have the other sign, so the contour keeps clear of a singularity on either side.
        radius = xp.minimum(radius, 1 / inner)
        least_gain = np.inf
        typical = None
    moments = shared_contour.TypicalLaw(carried + innovation[0], thinned + innovation[1], thinned, radius.min(-1))
    path, nodes = shared_contour.choose_contour(moments, largest, least_gain, laws.continues_beyond_radius, typical)
    nodes = xp.fmin(nodes * xp.where(inexact, _INEXACT_SHARE, 1), _MOST_AT_FIRST)
    return xp.stack([*path, tolerance(inexact)], axis=-1), nodes


def inexact_plan(plan: Plan) -> Plan:
    """The same plan with the tolerance of an inexact evaluation."""
    return namespace(plan).where(np.arange(5) == 4, _INEXACT_TOLERANCE, plan)


def path_of(escalation: Escalation, plan: Plan) -> Path:
    """The contour that a plan describes."""
    if escalation.inversion == "fixed":
        return contour.unit_circle(plan[..., 0])
    return shared_contour.SharedContour(*to_front(plan)[:-1])


def height_of(path: Path) -> Float[EitherArray, "*batch"]:
    """About log G where a shared path starts."""
    return path.height if isinstance(path, shared_contour.SharedContour) else path.shift


def path_and_rule(
    escalation: Escalation, plan: Plan, nodes: Float[EitherArray, "*batch"], order: int, panel: int = PANEL
) -> tuple[Path, Rule]:
    """The contour of a plan, and the first rule that has at least so many nodes."""
    rules = rules_of(escalation, panel)
    return path_of(escalation, plan), Rule(rules, (nodes[..., None] > rules.sizes[:-1]).sum(-1), plan[..., -1], order)


def for_rows(
    escalation: Escalation,
    laws: ThinnedBatch,
    x: Float[EitherArray, "*batch rows"],
    used: Bool[EitherArray, "*batch rows"],
    order: int,
) -> tuple[Path, Rule]:
    """The path and the first rule for an exact answer, from the laws of all the rows of one series.

    Small counts weigh most in the typical row, since an outbreak's rows need contours of their own in any case.
    """
    xp = namespace(x)
    shares = used / (1 + xp.abs(x))
    total = xp.vecdot(shares, xp.ones_like(x)) + np.finfo(x.dtype).tiny

    def typical(values: EitherArray) -> EitherArray:
        if values.shape[x.ndim - 1] == 1:
            return values
        return (xp.tensordot(shares, values, x.ndim) / total)[(None,) * x.ndim]

    exact = xp.zeros(x.shape[:-1], bool)
    largest = xp.where(used, x, 0).max(-1)
    plan = plan_for(escalation, jax.tree.map(typical, laws), largest, exact, xp.vecdot(shares, x) / total)
    return path_and_rule(escalation, *plan, order, _TRACED_PANEL)


def worth_more_nodes(
    wanting: Float[EitherArray, "*batch"],
    failed: Float[EitherArray, "*batch"],
    used: Float[EitherArray, "*batch"],
    nodes: EitherArray | int,
    compiled: bool = False,
) -> Bool[EitherArray, "*batch"]:
    """Whether to try so many nodes, from how many rows they might certify, how many failed, and how many there are.

    A failed row costs less if the code for its own contour is `compiled`.
    """
    if compiled:
        return wanting * _NODES_FOR_A_COMPILED_ROW > used * nodes
    may_certify_all = (wanting > 0) & (wanting == failed)
    return (may_certify_all & (nodes <= _SHORT_RULE)) | (wanting * _NODES_FOR_A_ROW > used * nodes)
