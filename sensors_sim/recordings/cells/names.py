"""What a column's name says about it, in the languages that exports most often come in."""

import re
import unicodedata
from functools import lru_cache


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile("|".join(words.split()))


# Matched against a whole name without its unit, in lower case, with "_" between its words.
_TIME_WORDS = (
    r"date_?time|time_?stamp|time|date|datum|zeit|uhrzeit|zeitstempel|zeitpunkt|fecha|hora|heure|horodatage"
    r"|tijd|tid|czas|日期|时间|時間|日時|時刻|дата|время"
)
_QUALIFIER = r"utc|gmt|local|unix|epoch|posix|iso|elapsed|start|end|of|day|s|sec|secs|seconds|ms|us|ns|min|h"
_TIME = re.compile(
    rf"(?:(?:{_QUALIFIER}|mess)_?)*(?:{_TIME_WORDS})(?:_?(?:{_QUALIFIER}|{_TIME_WORDS}))*"
    r"|unix|utc|millis|micros|uptime|elapsed(?:_\w+)?|(?:created|updated|recorded|received|measured)_at"
    r"|(?:yyyy_?mm_?dd|aaaa_?mm_?jj)\w*|m?jd|julian_(?:date|day)|datenum|decimal_(?:date|year)"
)
_PERHAPS_TIME = re.compile(
    rf"(?:.*_)?(?:{_TIME_WORDS}|ts|dt|epoch|t|temps|tempo|tiempo|data|when|seconds?|secs?|ms"
    r"|minutes|hours|days)(?:_.*)?|s|x"
)
_ROUND = re.compile(
    r"(?:round|epoch|(?:time_?)?step|tick|cycle|scan|sweep|frame|sample|seq|sequence|iteration|period)"
    r"(?:_?(?:id|no|nr|num|number|index))?"
)
_ROW = re.compile(
    r"(?:row|record|rec|line|entry|obs|observation|lfd|serial|s)_?(?:id|no|nr|num|number|names?)"
    r"|index|idx|row|record|unnamed_\d+(?:_level_\d)?|level_0|index_level_\d"
)
_PERHAPS_ROW = _any_of("id no nr n i k num number count counter obs line x x1 v1")
_SENSOR = re.compile(
    r"(?:(?:sensor|node|mote|device|dev|station|stn|site|location|channel|tag|entity|meter|probe"
    r"|logger|detector|series|variable|parameter|metric|room|capteur|estacion|stations|messstelle)"
    r"_?(?:id|ids|name|code|no|nr|number|key|eui)?)|id|name|key|topic|mac|field|serial(?:_?number)?"
)
_VALUE = _any_of(
    "value values val reading measurement measured_value result state wert messwert valeur valor"
)
_PLACE = _any_of("lat latitude lon lng long longitude elevation elev altitude alt height easting northing")
_LABEL = re.compile(r".*_(?:id|code|no|nr|number)")
_FLAG = re.compile(r"(?:.*_)?(?:flags?|qc|qa|qf|quality|status)(?:_.*)?")
_SUMMARY = re.compile(
    r"(?:grand_|sub_?)?(?:totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average|avg|mittel(?:wert)?"
    r"|moyenne|media|median|min(?:imum)?|max(?:imum)?|std(?:_?dev)?|stdev|sd|variance|count|合计|合計|итого)"
)
# Each part of a date: names that mean nothing else, then names that might (DD is also a wind direction).
_PARTS = {
    "year": ("years? yr yyyy jahr annee ano anno jaar 年 год", "yy y an"),
    "month": ("months? monat mois mes mese maand mnth 月", "mo mon mm mn m"),
    "day": ("day day_of_month jour dia giorno dag 日", "dy dd da d tag"),
    "yearday": ("doy day_?of_?year yday jday julian_day", "day jd"),
    "hour": ("hour hour_of_day stunde heure hora uur 时 時", "hr hh h he hours"),
    "hhmm": ("hhmm hrmn hour_minute", "time hour hr utc zeit"),
    "minute": ("minute minuto 分", "min mi mm mn m minutes"),
    "second": ("second sekunde seconde 秒", "sec ss s seconds"),
    "other": ("week(?:_?day)? day_?of_?week dow wday week_?of_?year quarter season millisecond", "msec"),
}
_SURE_PARTS = {part: _any_of(sure) for part, (sure, _) in _PARTS.items()}
_LIKELY_PARTS = {part: _any_of(f"{sure} {unsure}") for part, (sure, unsure) in _PARTS.items()}
_SECONDS = {"ns": 1e-9, "us": 1e-6, "μs": 1e-6, "micros": 1e-6, "ms": 1e-3, "millis": 1e-3}
_SECONDS |= dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0)
_SECONDS |= {"min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0, "days": 86400.0}

UNIT = re.compile(
    r"[\[(].*[\])]|[°º] ?[CFK]?|[℃℉%‰-]|%? ?RH|deg(?:rees?)?[ _]?[CFK]?|[Cc]elsius|[Kk]elvin"
    r"|[Ff]ahrenheit|percent|pp[mbt]|lu?x|dB[Am]?"
    r"|[kMmµμunhcd]?(?:m[23]?|g|s|V|A|W|Wh|Pa|Hz|bar|l|L|J|N|S|mol)[²³]?(?:/\S+)?|[CFK]|h|min|sec"
    r"|[A-Za-zµμ]{1,4}/m[23²³]|kts?|knots|mph|kph|psi|rpm|NTU|ft|in|[Vv]olts|units?|counts?"
    r"|TS|RN|Avg|Smp|Tot|Min|Max|UTC|[Yy]{4}-\S+.*"
)


@lru_cache(maxsize=2**14)
def _plain(name: str, *, unit: bool = False) -> str:
    name = name if unit else re.sub(r"\s*[\[(].*", "", name)
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)
    letters = unicodedata.normalize("NFKD", name.casefold())
    return "_".join(re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c))))


def _matches(pattern: re.Pattern[str], name: str) -> bool:
    return len(name) < 64 and pattern.fullmatch(_plain(name)) is not None


def means_time(name: str) -> bool:
    return _matches(_TIME, name)


def suggests_time(name: str) -> bool:
    """Whether the name may mean a time. "T" and "travel time" pass too, so check the values as well."""
    return means_time(name) or _matches(_PERHAPS_TIME, name)


def means_round(name: str) -> bool:
    return _matches(_ROUND, name)


def means_row(name: str) -> bool:
    return name == "#" or _matches(_ROW, name)


def suggests_row(name: str) -> bool:
    """Whether the name may mean a row number. "NO" passes too, though it may be nitric oxide."""
    return name == "...1" or _matches(_PERHAPS_ROW, name)


def means_sensor(name: str) -> bool:
    return _matches(_SENSOR, name)


def means_value(name: str) -> bool:
    return _matches(_VALUE, name)


def means_place(name: str) -> bool:
    return _matches(_PLACE, name)


def means_label(name: str) -> bool:
    return _matches(_LABEL, name)


def means_flag(name: str) -> bool:
    return _matches(_FLAG, name)


def means_summary(cell: str) -> bool:
    return _matches(_SUMMARY, cell)


def means_date_part(name: str) -> bool:
    return any(_matches(pattern, name) for pattern in _SURE_PARTS.values())


def suggests_part(name: str, part: str) -> bool:
    return _matches(_LIKELY_PARTS[part], name)


def heads_an_axis(name: str) -> bool:
    """Whether this is a usual name for a column of times, rounds or row numbers."""
    return means_time(name) or means_round(name) or means_row(name) or means_date_part(name)


def seconds_in_unit(name: str) -> float | None:
    """The length of the unit in a name such as "Time (ms)"."""
    return next(
        (_SECONDS[word] for word in reversed(_plain(name, unit=True).split("_")) if word in _SECONDS), None
    )


def tidy(name: str) -> str:
    """A name or an id in one spelling: composed accents, single spaces, no control characters."""
    name = re.sub(r'^="(.*)"$', r"\1", re.sub(r"\x1b\[[\d;]*m", "", name))
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f\u200b]", " ", unicodedata.normalize("NFC", name)).split())
