"""The processes and their engines. The layers above reach them through `engine_of` and `engine_for`.

`ginar`, `ingarch` and `hidden` each hold all of one model, and `markov` holds five small ones. They build on `base`
(`Process` and `Engine`), `thinned` (the engine of thinned sums) and `laws` (the distribution of one count).

To add a process, write its class, its engine and its `assemble` function, and register them below. Export the class
from `processes`, which gives it its name in `fit`, and name its fields in `_api/storage/schema.py`.
"""

from functools import lru_cache

from .._core.compile import calls
from .._core.compile.fingerprint import describe
from .base.engine import Engine
from .base.layout import Layout
from .base.process import Process
from .base.registry import engine_of, register, registration_of
from .base.user_code import model_code
from .ginar.engine import CoupledGinarEngine, GinarEngine
from .ginar.model import GINAR, CoupledGINAR
from .ginar_assembly import assemble_ginar
from .hidden.hidden_ginar import HiddenGINAR, HiddenGinarEngine
from .hidden.inarma import INARMA, InarmaEngine, assemble_inarma
from .ingarch.engine import CoupledIngarchEngine, IngarchEngine
from .ingarch.model import INGARCH, CoupledINGARCH, assemble_ingarch
from .laws.thinned_sum import ThinnedSum
from .markov.dcinar import DCINAR, DcinarEngine, assemble_dcinar
from .markov.minification import Minification, MinificationEngine, assemble_minification
from .markov.nonlinar import NonLINAR, NonlinarEngine, assemble_nonlinar
from .markov.signed import Signed, SignedEngine, assemble_signed
from .markov.threshold import Threshold, ThresholdEngine, assemble_threshold
from .thinned.autodiff_map import law_of
from .thinned.engine import ThinnedEngine

__all__ = ["engine_for", "engine_of"]

register(Process, Engine)
register(GINAR, GinarEngine, assemble_ginar)
register(CoupledGINAR, CoupledGinarEngine)
register(INGARCH, IngarchEngine, assemble_ingarch)
register(CoupledINGARCH, CoupledIngarchEngine)
register(HiddenGINAR, HiddenGinarEngine)
register(INARMA, InarmaEngine, assemble_inarma)
register(DCINAR, DcinarEngine, assemble_dcinar)
register(Minification, MinificationEngine, assemble_minification)
register(NonLINAR, NonlinarEngine, assemble_nonlinar)
register(Signed, SignedEngine, assemble_signed)
register(Threshold, ThresholdEngine, assemble_threshold)


def engine_for(layout: Layout, columns: int) -> Engine:
    """The quickest engine that can evaluate the models of this layout, with so many covariates."""
    if not describe(layout)[1]:
        return _engine(layout, columns, "")
    return calls.once((layout, columns), lambda: _engine(layout, columns, model_code(layout.template, columns)))


@lru_cache(maxsize=256)
def _engine(layout: Layout, columns: int, _code: str) -> Engine:
    """`engine_for`. An engine keeps what it learns of its model, so each version of a user's code has its own."""
    kind = type(layout.template)
    registered, engine, _ = registration_of(kind)
    if kind.law is not getattr(registered, "law", None):
        # A subclass has replaced `law`, so the engine's shortcuts may be wrong. The law that it returns decides anew.
        engine = engine.for_another_law or engine
        is_thinned_sum = isinstance(law_of(layout, columns), ThinnedSum)
        if is_thinned_sum and engine is Engine:
            engine = ThinnedEngine
        elif engine.is_thinned_sum and not is_thinned_sum:
            engine = Engine
    return engine.for_layout(layout, columns)
