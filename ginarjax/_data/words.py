"""What the name of a column says about it. Its values must always bear the name out."""

import re
import unicodedata
from collections.abc import Hashable

_QUALIFIER = "(?:i|iso|epi|mmwr|cdc|cal|calendar|kalender|melde|berichts|report)?"
_UNITS = {
    "weekday": "dayofweek|weekday|dow|wday|wochentag",
    "yearday": "dayofyear|yearday|yday|doy",
    "day": "dayofmonth|dateofmonth|monthday|mday|dom|day|dy|dd|tag|jour|dia|giorno|dag",
    "week": "weekofyear|woy|week|wk|ww|woche|kw|semaine|semana|settimana|uge|uke|vecka|viikko|tydzien",
    "month": "monthofyear|month|mnth|mth|mon|mo|mm|monat|mois|mes|mese|maand|manad",
    "quarter": "quarter|qtr|quartal|trimestre|kwartaal",
    "year": "year|yr|yyyy|yy|jahr|annee|anno|ano|jaar|ar|aar|vuosi|rok",
    "hour": "hourofday|hour|hr|hh|stunde|heure|hora|ora|uur",
    "minute": "minute|min|minuto",
    "period": "period|periode|periodo",
}
_UNIT_PATTERNS = {unit: re.compile(f"{_QUALIFIER}(?:{core})(?:no|nr|num|number)?") for unit, core in _UNITS.items()}
#: Names that make a column the time, in order of precedence.
TIME_NAMES = (
    *("ds", "date", "datum", "time", "timestamp", "t", "period", "day", "week", "yearweek", "month", "quarter"),
    *("year", "index", "datetime", "fecha", "zeit", "step", "timeidx", "timeindex", "timestep", "epiweek", "hour"),
)
#: Names that make a column the series id, in order of precedence.
ID_NAMES = ("unique_id", "id", "series", "series_id", "item_id")
_LABELS = re.compile(
    "id|ids|code|key|fips|zip|sku|store|shop|item|product|part|dept|department|category|group|region|state|county|"
    "country|district|city|location|site|station|ward|hospital|clinic|area|zone|branch|filiale|kreis|series|route|line"
)
_COUNTS = re.compile(
    "y|n|counts?|cases|sales|sold|units|qty|quantity|demand|value|number|total|deaths|events|orders|visits|admissions|"
    "incidents|anzahl|falle|faelle|menge|casos|cas|per"
)
_TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totaal|totale|totalt|sum|summe|suma|somme|gesamt|gesamtsumme|insgesamt|zusammen|"
    r"overall|all|ensemble|average|mean)\b.{0,30}|.{0,30}\b(total|gesamt):?|[Σ∑]",
    re.IGNORECASE,
)
_SIDES = {
    "start": re.compile(
        r"\b(week|wochen|period|month)?(start(s|ing|ed)?|begin(s|n|ning)?|commencing)(date)?\b|^w [cb]$|^week of$"
    ),
    "end": re.compile(r"\b((week|period|month)?(ends|ending|ended)|(period|month)?end|(week)?enddate)\b|^w e$"),
}
_MONTHS = (
    "jan|januar[iy]?|janv|janvier|ene|enero|gen|gennaio|janeiro",
    "feb|februar[iy]?|fevr?|fevrier|febrero|febbraio|fevereiro",
    "mar|march|marz|mrz|mars|marzo|maart|mrt|marco",
    "apr|april|avr|avril|abr|abril|aprile",
    "may|mai|mayo|mag|maggio|mei|maio",
    "jun|jun[eio]|juin|junio|giu|giugno|junho",
    "jul|jul[iy]|juil|juillet|julio|lug|luglio|julho",
    "aug|august|aout|ago|agosto|augustus",
    "sep|sept|september|septembre|septiembre|set|settembre|setembro",
    "oct|october|okt|oktober|octobre|octubre|ott|ottobre|out|outubro",
    "nov|november|novembre|noviembre|novembro",
    "dec|december|dez|dezember|decembre|dic|diciembre|dicembre|dezembro",
)
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def tokens(name: Hashable) -> list[str]:
    """The words of a name, in lower case and without accents."""
    if not isinstance(name, str):
        return []
    plain = name if name.isascii() else unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", plain)]


def same_name(first: Hashable, second: Hashable) -> bool:
    """Whether two names are equal but for letter case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", "", str(first)).casefold() == re.sub(r"[\s_-]+", "", str(second)).casefold()


def unit_of(name: Hashable) -> str | None:
    """The part of a time that the name stands for, such as `week` for "MMWR Week" or "week_of_onset"."""
    words = tokens(name)
    if not words or any(word.isdigit() for word in words):
        return None
    qualified = [] if names_counts(name) and words[-1] != "number" else words
    for word in ("".join(words), *qualified):
        for unit, pattern in _UNIT_PATTERNS.items():
            if pattern.fullmatch(word):
                return unit
    return None


def names_labels(name: Hashable) -> bool:
    """Whether the name is that of a column of series labels, such as "store" or "region_code"."""
    words = tokens(name)
    return any(map(_LABELS.fullmatch, words)) and not any(word.isdigit() for word in words) and not unit_of(name)


def names_counts(name: Hashable) -> bool:
    """Whether the name is that of a column of counts, such as "cases"."""
    return any(map(_COUNTS.fullmatch, tokens(name)))


def names_dates(name: Hashable) -> bool:
    """Whether the name says that a column holds dates or times, as "Visit date" and "week ending" do."""
    dated = {"date", "datum", "fecha", "time", "datetime", "timestamp", "zeit", "unix", "epoch"} & {*tokens(name)}
    return bool(dated or side_of_period(name)) and not names_counts(name)


def side_of_period(name: Hashable) -> str:
    """Which end of their periods the dates under a heading such as "week ended" are: "start", "end" or nothing."""
    text = " ".join(tokens(name))
    sides = [side for side, pattern in _SIDES.items() if pattern.search(text)]
    return sides[0] if len(sides) == 1 else ""


def names_clock(name: Hashable) -> bool:
    """Whether the name is that of a column of times of day."""
    return "".join(tokens(name)) in ("time", "timeofday", "hhmm", "clock", "uhrzeit", "zeit")


def names_row_numbers(name: Hashable) -> bool:
    """Whether the name is one that pandas, R or a spreadsheet gives to a column of row numbers."""
    return (
        re.fullmatch(r"|column 1|unnamed: \d+|x|index|instant|obs|rownames|rows?|id|nr?\.|no\.?|#", str(name).lower())
        is not None
    )


def names_remarks(name: Hashable) -> bool:
    """Whether the name is that of a column of notes or flags."""
    return bool(re.fullmatch("notes?|footnotes?|comments?|remarks?|flags?|bemerkung(en)?", "".join(tokens(name)[-1:])))


def is_total(text: str) -> bool:
    """Whether a cell labels its row as a total or an average."""
    return _TOTAL.fullmatch(text) is not None


def month_number(text: str) -> int | None:
    """The number from 1 to 12 of a month that is named in one of the larger European languages, else None."""
    word = "".join(tokens(text))
    return next((number for number, names in enumerate(_MONTHS, 1) if re.fullmatch(names, word)), None)


def weekday_number(text: str) -> int | None:
    """The number of an English weekday, with Monday as 0, else None."""
    return next((i for i, day in enumerate(WEEKDAYS) if len(text) > 2 and day.lower().startswith(text.lower())), None)


def canonical_name(name: object) -> str:
    """The form that a series' name shares with its text in a file, and with the number that pandas makes of that."""
    parts = name if isinstance(name, tuple) else str(name).split(" / ")
    return " / ".join(re.sub(r"^0*(\d+)(\.0)?$", r"\1", str(part)) for part in parts)
