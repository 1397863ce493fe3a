"""The table of what works with each process, in docs/processes.md, says what the code does.

Nothing is compiled. Options are checked before data, so a series too short to fit shows whether they are accepted.
"""

import re
from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import ginarjax as gj
from ginarjax import processes
from ginarjax._fit.kernels import has_kernel
from ginarjax._fit.methods.catalogue import METHODS
from ginarjax._fit.methods.estimate import Estimator
from ginarjax._fit.options import PROCESSES
from ginarjax._models import engine_of
from ginarjax._models.base.layout import Layout

PAGE = Path(__file__).parents[1] / "docs" / "processes.md"
PANEL = np.array([[1.0], [2.0]])
HIDDEN = "ginar, hidden"
THINNING = gj.thinning.Binomial([0.5])
INNOVATION = gj.innovations.Poisson(1.0)
MODELS = {
    "ginar": gj.GINAR(THINNING, INNOVATION),
    HIDDEN: processes.HiddenGINAR(THINNING, INNOVATION),
    "inarma": processes.INARMA(0.5, 0.5, INNOVATION),
    "ingarch": processes.INGARCH([0.3], [0.3], dispersion=0.5),
    "dcinar": processes.DCINAR(0.5, 0.5, INNOVATION),
    "minification": processes.Minification(1.5, INNOVATION),
    "nonlinar": processes.NonLINAR(1.5, INNOVATION),
    "threshold": processes.Threshold([0.5], [0.2], INNOVATION, threshold=2),
    "signed": processes.Signed([-0.5], gj.innovations.Skellam(1.0, 1.0)),
}
#: A value for each argument that a row of the table names, and anything else that it needs.
ARGUMENTS = {
    "order": {"order": 2},
    "season": {"season": 12},
    "exog": {"exog": [np.ones((1, 1))] * 2},
    "exposure": {"exposure": [np.ones(1)] * 2},
    "thinning_exog": {"thinning_exog": [np.ones((1, 1))] * 2},
    "thinning_season": {"season": 12, "thinning_season": 1},
    "lag_weights": {"lag_weights": [0.6, 0.4]},
    "at_least": {"at_least": PANEL > 1},
    "at_most": {"at_most": PANEL > 1},
    "up_to": {"up_to": PANEL + 1},
    'missing="integrate"': {"missing": "integrate"},
    "reporting": {"reporting": 0.5},
} | {method: {"method": method} for method in METHODS}


def read_table():
    """The cells of the table, by the label of their row and then by process."""
    section = PAGE.read_text().split("## What works with each process")[1].split("\n## ")[0]
    header, _, *rows = (
        [cell.strip() for cell in line.strip("|").split("|")] for line in section.splitlines() if line.startswith("|")
    )
    columns = [name.replace("`", "") for name in header[1:]]
    return {label: dict(zip(columns, cells, strict=True)) for label, *cells in rows}


TABLE = read_table()


def options_of(column):
    return {"missing": "integrate"} if column == HIDDEN else {"process": column}


def fits_each_series(arguments, column, **more):
    try:
        statuses = gj.fit_batch(PANEL, **options_of(column) | arguments | more).status
    except ValueError:
        return False
    assert set(statuses) == {"too_short"}
    return True


def fits_jointly(arguments, column, **more):
    with pytest.raises(ValueError, match=r"too short|joint|coupled") as refusal:
        gj.fit_joint(PANEL, **options_of(column) | arguments | more)
    return "too short" in str(refusal.value)


def traces(column):
    counts = jax.ShapeDtypeStruct((8,), np.float32)
    return eqx.filter_eval_shape(lambda model, y: model.log_likelihood(y), MODELS[column], counts).shape == ()


#: For each option that the label of a row names, whether the process of a column takes it.
OPTION_CHECKS = {name: partial(fits_each_series, arguments) for name, arguments in ARGUMENTS.items()} | {
    "fit_joint": partial(fits_jointly, {}),
    "neighbours": partial(fits_jointly, {"neighbours": 1 - np.eye(2)}),
}
#: The same for where its work can run.
CHECKS = OPTION_CHECKS | {
    "jit": traces,
    "fit_batch": lambda column: has_kernel(Estimator(Layout.of(MODELS[column]), 0)),
    "batch.forecast": lambda column: engine_of(MODELS[column]).forecasts_by_pgf,
}


def cell_for(name, column):
    """What the table should say. Some options need a threshold that is given, and not estimated."""
    if CHECKS[name](column):
        return "yes"
    if column == "threshold" and name in OPTION_CHECKS and CHECKS[name](column, threshold=2):
        return "if given"
    return "no"


# So short a series covers less than one cycle of a season, which earns a warning.
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("label", TABLE)
def test_a_row_of_the_table_is_what_the_code_does(label):
    for name in re.findall("`(.+?)`", label):
        assert TABLE[label] == {column: cell_for(name, column) for column in MODELS}, name


def test_the_table_has_every_process_method_and_check():
    assert MODELS.keys() == {*PROCESSES, HIDDEN}
    assert sorted(re.findall("`(.+?)`", " ".join(TABLE))) == sorted(CHECKS)
