"""Covariates as one array of numbers, with text and categories as dummies."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._core.bounds import bound_codes
from .._core.limits import MOST_COVARIATES, check_product
from .matching import NeededRows, match_rows
from .notices import counted, listed
from .times.calendar import MOST_CELLS
from .values import as_numbers, describe_position, holds_single_values, to_pandas

_MOST_LEVELS = 400
#: The arguments that mark counts as bounds. The first two are true or false, and the last holds high ends.
MASKS = ("at_least", "at_most", "up_to")
#: The arguments that are tables of covariates, in the order of their columns.
TABLES = ("exog", "thinning_exog", "neighbour_exog")
#: The `Columns.extra` of a fit with bounds: one column of the codes that `bound_codes` gives.
BOUND = ("bound",)
#: For each categorical covariate, its levels. The first is the baseline, and each other has a dummy.
Levels = tuple[tuple[str, tuple[str, ...]], ...]


def _dummy(name: str, level: str) -> str:
    return f"{name}[T.{level}]"


class Columns(NamedTuple):
    """The names of a fit's covariates. In a table they stand in this order, with any offset last."""

    exog: tuple[str, ...] = ()
    thinning_exog: tuple[str, ...] = ()
    offset: bool = False
    levels: Levels = ()
    #: Which of `offset` and `exposure` make up the offset; empty if a file of format 1 did not say.
    offsets: tuple[str, ...] = ()
    #: After all these, the columns that are the package's own.
    extra: tuple[str, ...] = ()
    #: Only a joint fit has these. They stand after `thinning_exog`.
    neighbour_exog: tuple[str, ...] = ()

    @property
    def offset_place(self) -> int:
        """The position of the offset, which follows the columns of all the `TABLES`."""
        return sum(len(getattr(self, argument)) for argument in TABLES)

    @property
    def names(self) -> list[str]:
        return [*self.exog, *self.thinning_exog, *self.neighbour_exog, *["offset"] * self.offset, *self.extra]

    @property
    def has_bounds(self) -> bool:
        """Whether the last column holds the codes that mark counts as bounds."""
        return self.extra == BOUND

    def sources(self, argument: str) -> list[str]:
        """The user's own columns behind those of one of the `TABLES`."""
        source_of = {_dummy(name, level): name for name, levels in self.levels for level in levels}
        return list(dict.fromkeys(source_of.get(name, name) for name in getattr(self, argument)))


class Covariates(NamedTuple):
    """The covariate arguments as they were passed."""

    exog: object = None
    thinning_exog: object = None
    offset: object = None
    exposure: object = None
    #: The columns of an earlier fit, if these are to match them.
    wanted: Columns | None = None
    at_least: object = None
    at_most: object = None
    up_to: object = None
    neighbour_exog: object = None

    def given(self) -> dict[str, Any]:
        """The arguments that are not None, by name, with the tables of other libraries in pandas."""
        arguments = self._replace(wanted=None)._asdict()
        return {name: to_pandas(value) for name, value in arguments.items() if value is not None}

    def table(
        self, rows: NeededRows, wanted: Columns | None = None, levels: Levels = ()
    ) -> tuple[Columns, Float[np.ndarray, "rows columns"]]:
        """The checked covariates of these rows, side by side, and their names.

        With `wanted`, they must be those of an earlier fit. `levels` fixes the levels of categories otherwise.
        """
        wanted = wanted or self.wanted
        given = self.given()
        known = dict(levels if wanted is None else wanted.levels)
        if wanted is not None:
            require_all(wanted, given, rows.given)
        parts: dict[str, dict[str, np.ndarray]] = {}
        masks = {name: given.pop(name) for name in MASKS if name in given}
        for argument, value in given.items():
            is_table = argument.endswith("exog")
            names = wanted.sources(argument) if wanted is not None and is_table else None
            parts[argument] = {}
            named, taken = _named_columns(value, argument, rows, names)
            for name, column in named.items():
                if is_table and (name in known or (wanted is None and _is_categorical(column))):
                    parts[argument] |= _dummies(name, column, taken, known, argument)
                else:
                    numbers = as_numbers(column, f"{argument} column {name!r}", column.index)
                    parts[argument][name] = np.where(taken < 0, np.nan, numbers[taken])
        used = tuple(name for name in ("offset", "exposure") if name in parts)
        offsets = [_one_offset(parts[name], name, rows) for name in used]
        tables = {argument: parts.get(argument, {}) for argument in TABLES}
        columns = Columns(offset=bool(offsets), levels=tuple(known.items()), offsets=used)
        columns = columns._replace(**{argument: tuple(table) for argument, table in tables.items()})  # type: ignore[arg-type]
        values = [column for table in tables.values() for column in table.values()]
        values += [sum(offsets[1:], offsets[0])] if offsets else []
        if masks or (wanted is not None and wanted.has_bounds):
            columns = columns._replace(extra=BOUND)
            values = [*values, _bounds(masks, rows)]
        return wanted or columns, np.column_stack(values) if values else np.zeros((len(rows.positions), 0))


def require_all(wanted: Columns, given: Collection[str], steps: int | None = None) -> None:
    """Raises unless `given` has just the arguments of an earlier fit. They are for `steps` ahead, or for new counts."""
    for argument in given:
        if argument in MASKS:
            if not wanted.has_bounds:
                raise ValueError(
                    "the new counts have bounds, but the model was fitted without; fit it with at_least=False"
                )
        elif not getattr(wanted, "offset" if argument == "exposure" else argument):
            raise ValueError(f"{argument} was given, but the model was fitted without it")
    needed = [f"{name} {wanted.sources(name)}" for name in TABLES if name not in given and getattr(wanted, name)]
    if len(wanted.offsets) == 2:
        needed += [name for name in wanted.offsets if name not in given]
    elif wanted.offset and not set(given) & {"offset", "exposure"}:
        needed += wanted.offsets or ["exposure or offset"]
    if needed:
        values, rows = ("future values", f", {steps} rows") if steps else ("values for the new counts", "")
        raise ValueError(f"the model has covariates: pass their {values} as {' and '.join(needed)}{rows}")


def marked(
    argument: str, marks: Float[np.ndarray, " rows"], codes: Float[np.ndarray, " rows"], times: pd.Index | None
) -> Float[np.ndarray, " rows"]:
    """The `codes` of bounds, with the rows that one more of the `MASKS` marks. A mark of NaN is none."""
    is_valid = (marks >= 0) & (marks % 1 == 0) if argument == "up_to" else (marks == 0) | (marks == 1)
    if (odd := ~is_valid & ~np.isnan(marks)).any():
        fault = f"it is {marks[odd][0]:g} at {describe_position(int(odd.argmax()), times)}"
        if argument == "up_to":
            raise ValueError(f"up_to must be a count or NaN, but {fault}")
        raise ValueError(f"{argument} must be true or false for each count, but {fault}; the bound itself is the count")
    new_codes = bound_codes(**{argument: marks})
    if (both := new_codes * codes != 0).any():
        raise ValueError(
            f"two of {', '.join(MASKS)} both mark the count at {describe_position(int(both.argmax()), times)}"
        )
    return codes + new_codes


def _bounds(masks: Mapping[str, object], rows: NeededRows) -> Float[np.ndarray, " rows"]:
    """The column of codes that says which counts are bounds."""
    codes = np.zeros(len(rows.positions))
    for argument, mask in masks.items():
        if isinstance(mask, bool | np.bool_):
            if mask and argument == "up_to":
                raise ValueError("up_to holds the high end of each range, and NaN for the other counts")
            marks = np.full(len(codes), 1.0 if mask else np.nan)
        else:
            columns, taken = _named_columns(mask, argument, rows, None)
            if len(columns) != 1:
                raise ValueError(f"{argument} must be one column, not {len(columns)}")
            (column,) = columns.values()
            marks = np.where(taken < 0, np.nan, as_numbers(column, argument, column.index)[taken])
        codes = marked(argument, marks, codes, rows.times)
    return codes


def _one_offset(columns: dict[str, np.ndarray], argument: str, rows: NeededRows) -> np.ndarray:
    """The one column of `offset`, or the log of that of `exposure`, which is -inf at a closure."""
    if len(columns) != 1:
        raise ValueError(f"{argument} must be one column, not {len(columns)}")
    (values,) = columns.values()
    if argument == "offset":
        return values
    if (odd := values <= 0 if rows.are_future else values < 0).any():
        place = describe_position(int(odd.argmax()), rows.times)
        rule = "positive" if rows.are_future else "0 or more"
        closure = "; a closed time has no count to forecast, so give it the usual exposure and disregard its row"
        advice = closure if values[odd][0] == 0 else ""
        raise ValueError(f"exposure must be {rule}, but it is {values[odd][0]:g} at {place}{advice}")
    with np.errstate(divide="ignore"):
        return np.log(values)


def _check_size(argument: str, rows: int, columns: int) -> None:
    check_product(f"the columns of {argument}", columns, MOST_COVARIATES, "use fewer")
    check_product(f"{rows:,} rows by {columns:,} columns of {argument}", rows * columns, MOST_CELLS, "use fewer")


def _is_categorical(column: pd.Series) -> bool:
    """Whether a column is a category. Text that spells numbers is more likely a fault."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.categories.dtype.kind != "b"
    if column.dtype.kind not in "OU":
        return False
    values = pd.Index(column.dropna().map(lambda value: value if isinstance(value, str) else None).unique())
    return len(values) > 0 and not values.hasnans and pd.to_numeric(values, errors="coerce").isna().mean() >= 0.5


def _level(value: object) -> str:
    """The name of a level, in which a whole number has no decimal point."""
    return str(int(value)) if isinstance(value, float | np.floating) and value % 1 == 0 else str(value)


def _dummies(
    name: str, column: pd.Series, taken: Int[np.ndarray, " rows"], known: dict[str, tuple[str, ...]], argument: str
) -> dict[str, np.ndarray]:
    """A column for each level but the first. The levels are added to `known` unless they are there."""
    codes, values = pd.factorize(column, sort=name not in known)
    codes = np.where(taken < 0, -1, codes[taken])
    seen = {code: _level(values[code]) for code in np.unique(codes[codes >= 0]).tolist()}
    levels = known.setdefault(name, tuple(seen.values()))
    if new := sorted(set(seen.values()).difference(levels)):
        raise ValueError(f"{argument} column {name!r} has {new[0]!r}, but the fit saw only {listed(levels)}")
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise ValueError(
            f"{argument} column {name!r} has {counted(len(levels), 'level')}, and a category needs from 2 to "
            f"the limit of {_MOST_LEVELS}; drop it"
        )
    _check_size(argument, len(codes), sum(len(others) - 1 for others in known.values()))
    code_of = {level: code for code, level in seen.items()}
    return {_dummy(name, level): np.where(codes < 0, np.nan, codes == code_of.get(level, -2)) for level in levels[1:]}


def as_frame(value: Any, argument: str, names: Sequence[str] | None = None) -> tuple[pd.DataFrame, bool]:
    """A covariate argument as a DataFrame, and whether its columns had names.

    A dict or a Series of single values is one row if its labels are the `names` of the covariates, and else a column.
    """
    if holds_single_values(value):
        value = pd.Series(value, dtype=object).infer_objects()
    if isinstance(value, pd.Series) and names and value.index.dtype.kind in "OU" and set(names) <= set(value.index):
        return pd.DataFrame([value.to_dict()]), True
    if isinstance(value, Mapping):
        return pd.DataFrame({name: to_pandas(column) for name, column in value.items()}), True
    if np.ndim(value) not in (1, 2):
        raise ValueError(f"{argument} must be a column or a table with one row for each time, not {value!r:.60}")
    named = isinstance(value, pd.DataFrame) or getattr(value, "name", None) is not None
    is_pandas = named or isinstance(value, pd.Series | pd.Categorical | pd.Index | list)
    frame = pd.DataFrame(value if is_pandas else np.asarray(value))
    return frame, named and not isinstance(frame.columns, pd.RangeIndex)


def _named_columns(
    value: object, argument: str, rows: NeededRows, names: Sequence[str] | None
) -> tuple[dict[str, pd.Series], Int[np.ndarray, " rows"]]:
    """The columns of an argument by name, and which of their rows each needed row takes."""
    frame, named = as_frame(value, argument, names)
    if names is None:
        _check_size(argument, len(rows.positions), frame.shape[1])
    if not named:
        defaults = [f"x{j + 1}" for j in range(frame.shape[1])]
        frame = frame.set_axis(list(names) if names and len(names) == len(defaults) else defaults, axis=1)
    frame, taken = match_rows(frame, rows, argument, names)
    present = pd.Index([str(name) for name in frame.columns])
    if not present.is_unique:
        raise ValueError(f"{argument} has the column {present[present.duplicated()][0]!r} twice")
    if absent := [name for name in names or () if name not in present]:
        raise ValueError(f"{argument} needs the columns {list(names or ())}, but it lacks {absent[0]!r}")
    return {name: frame.iloc[:, present.get_loc(name)] for name in names or present}, taken
