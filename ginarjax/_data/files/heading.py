"""Where the data of a file begins and ends: its title, header, units and footnotes."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..notices import listed, warn
from ..times.indexes import FIRST_YEAR, LAST_YEAR
from ..times.parts import part_value
from ..times.spellings import COMPACT_DATE, looks_dated
from ..words import is_total, unit_of
from .grid import Grid
from .numbers import MISSING, looks_numeric

#: The header is judged by this corner of the file.
_SAMPLE_LINES = 200
_SAMPLE_COLUMNS = 60
_FOOTNOTE = re.compile(r"^[*(©†#]|: |\.$|^(source|notes?|quelle|stand|data)\b", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|#\S+|units?|[ymdwh]{2,4}([-/. :]+[ymdwhs]{2,4})*|%|persons?|people|pcs", re.IGNORECASE
)
#: Each part with its last number, and how to spell it after its year.
_PARTS_OF_A_YEAR = (("quarter", 4, "{}-Q{:.0f}"), ("month", 12, "{}-{:02.0f}"), ("week", 53, "{}-W{:02.0f}"))


class Body(NamedTuple):
    """The rows of data in a file, and the names of their columns."""

    grid: Grid
    names: list[str]
    #: The lines without content between the first row and the last.
    blank_lines: Int[np.ndarray, " blank"]


def _is_value(cell: str) -> bool:
    """Whether a cell is a number, a bound or a date."""
    return looks_numeric(cell.lstrip("<>≤ ")) or looks_dated(cell)


def _is_word(cell: str) -> bool:
    return not _is_value(cell) and cell.lower() not in MISSING


def _has_dates(row: list[str]) -> bool:
    return sum(looks_dated(cell) or COMPACT_DATE.fullmatch(cell) is not None for cell in row) >= 3


def _is_row_of_times(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row is a header of dates, or of years or numbers that count on."""
    if _has_dates(row) and not any(map(_has_dates, below[-3:])):
        return True
    numbers = [int(cell) for cell in row if cell.isdecimal() and len(cell) < 10]
    steps = np.diff(numbers)
    fewest = 2 if not row[0] and min(numbers, default=0) >= FIRST_YEAR and (np.abs(steps) == 1).all() else 4
    if len(numbers) < fewest or abs(np.sign(steps).sum()) < len(steps):
        return False
    by_census = min(numbers) >= FIRST_YEAR and max(numbers) <= LAST_YEAR and len(set(steps)) == 1
    counts_on = by_census or np.mean(np.abs(steps) == 1) >= 0.8
    return bool(counts_on and below and (numbers[0] > 1500 or len(numbers) >= 8 or not _is_value(row[0])))


def _first_data_row(rows: list[list[str]]) -> int:
    """The row after the title and the header, which have words where the rows below have values."""
    body = rows[len(rows) // 2 :]
    valued = [2 * sum(map(_is_word, column)) < len(body) for column in zip(*body, strict=True)]
    first = 0
    for i, row in enumerate(rows):
        cells = [cell for cell, is_valued in zip(row, valued, strict=True) if is_valued]
        has_value = any(map(_is_value, cells))
        has_word = any(map(_is_word, cells))
        if (
            has_value
            and first == i
            and not (i and _is_plain_header(rows[i - 1], row))
            and _is_row_of_times(row, rows[i + 1 :])
        ):
            first = i + 1
            continue
        # Under a whole header, a row with a word in it is data with a fault, to be reported and not skipped.
        headed = 0 < first == i and all(rows[i - 1]) and not any(map(_is_value, rows[i - 1]))
        headed |= 0 < first == i and _is_row_of_times(rows[i - 1], rows[i:])
        if headed and (has_value or (len(row) == 1 and re.search(r" \d+$|^#.*[!?]$|^=", row[0]))):
            return first
        lone_in_a_title = i == 0 and sum(map(bool, row)) == 1 and len(row) > 2
        if has_word or lone_in_a_title or not any(cells):
            first = i + 1 if has_word or lone_in_a_title or (first == i and not headed) else first
        elif has_value:
            return first
    if 0 < first < len(rows):
        return first
    raise ValueError("no column of numbers was found; check the file, or pass delimiter=...")


def _is_plain_header(above: list[str], row: list[str]) -> bool:
    """Whether the row above is full and varied enough to be the header of this one."""
    return sum(map(bool, above)) >= sum(map(bool, row[1:])) and len(set(above)) > len(above) / 2


def _numbered_header(rows: list[list[str]]) -> bool:
    """Whether a first row of numbers names the columns, as area codes or 0, 1, 2, ... do."""
    top = [cell for cell in rows[0] if cell]
    if len(top) < 3 or len(set(top)) < len(top) or not all(cell.isdigit() for cell in top):
        return False
    below = [len(cell) for row in rows[1:] for cell in row[1:] if cell.isdigit()]
    return top == [str(i) for i in range(len(top))] or min(map(len, top[1:])) > max(below, default=9)


def _gives_units(row: list[str], above: list[str]) -> bool:
    """Whether a row of words only annotates the fuller one above it."""
    filled = sum(map(bool, row))
    named = sum(map(bool, above))
    if named < max(filled, 2) or named < len(above) - 1 or any(map(_is_value, row)):
        return False
    return filled < named or any(map(_UNIT.fullmatch, row))


def _under_their_years(header: list[str], above: list[str]) -> list[str] | None:
    """The header with its years joined in, if each year is written once above the first of its months or weeks."""
    years = [j for j, cell in enumerate(above) if re.fullmatch(r"(1[6-9]|20)\d\d", cell)]
    if not years or sum(map(bool, above[years[0] :])) > len(years):
        return None
    cells = header[years[0] :]
    if len(cells) < 2 * len(years):
        return None
    for part, last, spelling in _PARTS_OF_A_YEAR:
        numbers = [part_value(cell, part) for cell in cells]
        if len(cells) > 3 and np.max(numbers) <= last and np.isin(np.diff(numbers), (1, 1 - last, -51)).mean() > 0.8:
            year = [above[years[np.searchsorted(years, j, "right") - 1]] for j in range(years[0], len(header))]
            side = [name or over for name, over in zip(header[: years[0]], above, strict=False)]
            return side + [spelling.format(*pair) for pair in zip(year, numbers, strict=True)]
    return None


def _is_second_header(row: list[str], above: list[str], below: list[list[str]]) -> bool:
    """Whether a row gives the times of the header above it once more, as dates or as numbered weeks or months."""
    if not below or any(map(_has_dates, below[-3:])):
        return False
    if _has_dates(row):
        return True
    return _has_dates(above) and unit_of(row[0]) is not None and _is_row_of_times(row, below)


def _under_their_groups(header: list[str], above: list[str]) -> list[str]:
    """The header with the names from the row above joined in, each of which holds until the next."""
    groups = [above[j] for j in np.maximum.accumulate([j if cell else 0 for j, cell in enumerate(above)])]
    return [" / ".join(filter(None, pair)) for pair in zip(groups, header, strict=True)]


def _header(content: Grid, has_header: bool | None) -> tuple[list[str], int]:
    """The columns' names, and the first row of data. `has_header` is what the user said, if anything."""
    width = content.codes.shape[1]
    sample = content._replace(codes=content.codes[:_SAMPLE_LINES, :_SAMPLE_COLUMNS]).rows(0, _SAMPLE_LINES)
    if has_header is not None:
        return (content.rows(0, 1)[0], 1) if has_header else ([""] * width, 0)
    for row in range(min(len(sample) - 2, 5) if width > 4 else 0):
        if joined := _under_their_years(*content.rows(row, 2)[::-1]):
            return joined, row + 2
    first = _first_data_row(sample)
    first = header = first + (first == 0 and _numbered_header(sample))
    while header > 1 and _gives_units(sample[header - 1], sample[header - 2]):
        header -= 1
    for row in range(header, first):
        warn(f"line {content.lines[row]} is skipped as a line of units")
    top = header
    if header and first < len(sample) and _is_second_header(sample[first], sample[header - 1], sample[first + 1 :]):
        first += 1
        header, other = (first, header) if _has_dates(sample[first - 1]) else (header, first)
        warn(f"line {content.lines[other - 1]} is skipped as a second header, in favour of the dates")
    names = content.rows(header - 1, 1)[0] if header else [""] * width
    if header > 1 and len({*filter(None, names)}) < sum(map(bool, names)) and sum(map(bool, sample[header - 2])) > 1:
        warn(f"lines {content.lines[header - 2]} and {content.lines[header - 1]} are taken together as the header")
        return _under_their_groups(names, content.rows(header - 2, 1)[0]), first
    if top > 1:
        warn(f"line {content.lines[header - 1]} is taken as the header, and the text above it as a title")
    if first == 0 and width > 1:
        warn("the file seems to have no header; if its first line is one, pass header=True")
    # A pivot table names its rows in the corner above the header, and its columns beside that.
    if header > 1 and not names[0] and sum(map(bool, sample[header - 2])) == 2 and all(sample[header - 2][:2]):
        names[0] = sample[header - 2][0]
    return names, first


def _is_an_empty_series(body: Grid) -> bool:
    """Whether the last row, which has one word, is named like the series above it and lies right under them."""
    j = int(body.codes[-1].argmax())
    name = body.texts[body.codes[-1, j]]
    above = body.texts[body.codes[-20:-1, j]]
    like_them = len(above) and all(map(_is_word, above)) and len(name) <= 2 * max(map(len, above)) + 10
    like_them = like_them and not (len(above) > 1 and is_total(above[-1]))
    return bool(like_them and body.lines[-1] == body.lines[-2] + 1 and not _FOOTNOTE.search(name))


def _without_footnotes(body: Grid, names: list[str]) -> Grid:
    """The rows without any last ones that hold a single cell of words."""
    across = sum(bool(re.search(r"\d", name)) for name in names[:_SAMPLE_COLUMNS]) >= 3
    end = len(body.codes)
    while body.codes.shape[1] > 1 and end and np.count_nonzero(body.codes[end - 1]) == 1:
        if _is_value(body.texts[body.codes[end - 1].max()]):
            break
        end -= 1
    # Series without counts may come first, but all that follows a footnote is footnotes.
    while across and 0 < end < len(body.codes) and _is_an_empty_series(body.take(slice(end + 1))):
        end += 1
    for line in body.lines[end:]:
        warn(f"line {line} is taken as a footnote")
    return body.take(slice(end))


def body_of(cells: Grid, header: bool | None, skip_footer: int) -> Body:
    """The data among the cells of a file, without empty rows and columns, title, header and footnotes."""
    filled = cells.filled
    used = cells.codes.any(axis=0)
    content = cells if filled.all() else cells.take(filled)
    content = content if used.all() else content._replace(codes=content.codes[:, used])
    content = content.take(slice(max(len(content.codes) - skip_footer, 0)))
    if not content.codes.size:
        raise ValueError("the file has no rows")
    names, first = _header(content, header)
    body = _without_footnotes(content.take(slice(first, None)), names)
    if not len(body.codes):
        raise ValueError("the file has a header but no rows")
    used = body.codes.any(axis=0) | np.array([bool(name) for name in names])
    body = body if used.all() else body._replace(codes=body.codes[:, used])
    names = np.array(names, object)[used]
    if any(names) and not names[-1]:
        if (
            not body.codes[:, -1].all()
            or len(set(body.codes[:, 0].tolist())) < len(body.codes)
            or not _counts_rows(body)
        ):
            raise ValueError(
                f"line {body.lines[body.codes[:, -1].argmax()]} has more cells than the header; quote any number or "
                "name that holds the delimiter"
            )
        # R's write.table gives the row names no heading.
        names = np.roll(names, 1)
    named = [" ".join(name.lstrip("#").split()) or f"column {j + 1}" for j, name in enumerate(names)]
    if len(set(named)) < len(named):
        twice = Counter(named).most_common(1)[0][0]
        raise ValueError(f"the header has the column {listed([twice])} twice; rename one")
    blank = cells.lines[~filled]
    return Body(body, named, blank[(blank > body.lines[0]) & (blank < body.lines[-1])])


def _counts_rows(body: Grid) -> bool:
    """Whether the first column begins 1, 2, ..., 9."""
    return body.texts[body.codes[:9, 0]].tolist() == [str(row + 1) for row in range(9)]
