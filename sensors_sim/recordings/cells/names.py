"""What a column's name says about it, in the languages that exports most often come in."""

import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache


@lru_cache(maxsize=2**14)
def _plain(name: str, *, unit: bool = False) -> str:
    name = name if unit else re.sub(r"\s*[\[(].*", "", name)
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)
    letters = unicodedata.normalize("NFKD", name.casefold())
    return "_".join(re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c))))


def _named(patterns: str, *exactly: str) -> Callable[[str], bool]:
    """A test of a whole name against patterns that are divided by spaces.

    The name is matched without its unit, in lower case, and with "_" between its words.
    """
    pattern = re.compile("|".join(patterns.split()))
    return lambda name: name in exactly or (len(name) < 64 and pattern.fullmatch(_plain(name)) is not None)


# A `means_` test is sure. A `suggests_` test needs the values to agree: "T" may be a temperature, and "NO"
# nitric oxide.
_TIME_WORDS = (
    r"date_?time|time_?stamp|time|date|datum|zeit|uhrzeit|zeitstempel|zeitpunkt|fecha|hora|heure|horodatage"
    r"|tijd|tid|czas|日期|时间|時間|日時|時刻|дата|время"
)
_QUALIFIER = r"utc|gmt|local|unix|epoch|posix|iso|elapsed|start|end|of|day|s|sec|secs|seconds|ms|us|ns|min|h"
_TIME = (
    rf"(?:(?:{_QUALIFIER}|mess)_?)*(?:{_TIME_WORDS})(?:_?(?:{_QUALIFIER}|{_TIME_WORDS}))*"
    r"|x_value|last_(?:changed|updated)|(?:created|updated|recorded|received|measured)_at"
    r"|unix|utc|millis|micros|uptime|elapsed(?:_\w+)?"
    r"|(?:yyyy_?mm_?dd|aaaa_?mm_?jj)\w*|m?jd|julian_(?:date|day)|datenum|decimal_(?:date|year)"
)
means_time = _named(_TIME)
suggests_time = _named(
    rf"{_TIME}|(?:.*_)?(?:{_TIME_WORDS}|ts|dt|epoch|t|temps|tempo|tiempo|data|when|seconds?|secs?|ms"
    r"|minutes|hours|days)(?:_.*)?|s|x"
)
means_round = _named(
    r"(?:round|epoch|(?:time_?)?step|tick|cycle|scan|sweep|frame|sample|seq|sequence|iteration|period)"
    r"(?:_?(?:id|no|nr|num|number|index))?"
)
means_row = _named(
    r"(?:row|record|rec|line|entry|obs|observation|lfd|serial|s)_?(?:id|no|nr|num|number|names?)"
    r"|index|idx|row|record|unnamed_\d+(?:_level_\d)?|level_0|index_level_\d",
    "#",
)
suggests_row = _named("id no nr n i k num number count counter obs line x x1 v1", "...1")
means_sensor = _named(
    r"(?:(?:sensor|node|mote|device|dev|station|stn|site|location|channel|tag|entity|meter|probe"
    r"|logger|detector|series|variable|parameter|metric|room|capteur|estacion|stations|messstelle)"
    r"_?(?:id|ids|name|code|no|nr|number|key|eui)?)|id|name|key|topic|mac|field|serial(?:_?number)?"
)
means_value = _named("values? val reading measurement measured_value result state (?:mess)?wert valeur valor")
means_unit = _named("(?:.*_)?units?(?:_name|_code)? uom unit_of_measure(?:ment)? einheit unite unidad")
means_measure = _named("field variable parameter metric measure quantity")
means_change = _named("(?:last|time|date)_changed? changed?_(?:at|on|time)")
means_place = _named(
    "lat latitude lon lng long longitude elev(?:ation)? alt(?:itude)? height easting northing"
)
means_label = _named(r".*_(?:id|code|no|nr|number)")
means_flag = _named(r"(?:.*_)?(?:flags?|qc|qa|qf|quality|status)(?:_.*)?")
means_summary = _named(
    r"(?:grand_|sub_?)?(?:totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average|avg|mittel(?:wert)?"
    r"|moyenne|media|median|min(?:imum)?|max(?:imum)?|std(?:_?dev)?|stdev|sd|variance|count|合计|合計|итого)"
)
# Each part of a date: names that mean nothing else, then names that might (DD is also a wind direction).
_PARTS = {
    "year": ("years? yr yyyy jahr annee ano anno jaar 年 год", "yy y an"),
    "month": ("months? monat mois mes mese maand mnth 月", "mo mon mm mn m"),
    "day": ("day day_of_month jour dia giorno dag 日", "dy dd da d tag"),
    "yearday": ("doy day_?of_?year yday jday julian_day", "day jd"),
    "hour": ("hour(?:_of_day|_minute)? hhmm hrmn stunde heure hora uur 时 時", "h[rhe]? hours time utc zeit"),
    "minute": ("minute minuto 分", "min mi mm mn m minutes"),
    "second": ("second sekunde seconde 秒", "sec ss s seconds"),
    "other": ("week(?:_?day)? day_?of_?week dow wday week_?of_?year quarter season millisecond", "msec"),
}
means_date_part = _named(" ".join(sure for sure, _ in _PARTS.values()))
_LIKELY_PARTS = {part: _named(f"{sure} {unsure}") for part, (sure, unsure) in _PARTS.items()}
SECONDS = {"ns": 1e-9, "us": 1e-6, "μs": 1e-6, "micros": 1e-6, "ms": 1e-3, "millis": 1e-3}
SECONDS |= dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0)
SECONDS |= {"min": 60, "mins": 60, "minutes": 60, "h": 3600, "hour": 3600, "hours": 3600, "days": 86400}

UNIT = re.compile(
    r"[\[(].*[\])]|[°º] ?[CFK]?|[℃℉%‰-]|%? ?RH|deg(?:rees?)?[ _]?[CFK]?|[Cc]elsius|[Kk]elvin"
    r"|[Ff]ahrenheit|percent|pp[mbt]|k?lu?x|dB[Am]?|(?:in|mm)Hg|[kM]?Ω"
    r"|[kMmµμunhcd]?(?:m[23]?|g|s|V|A|W|Wh|Pa|Hz|bar|l|L|J|N|S|mol)[²³]?(?:/\S+)?|[CFK]|h|mins?|secs?"
    r"|[A-Za-zµμ]{1,4}/m[23²³]|kts?|knots|mph|kph|psi|rpm|NTU|ft|in|[Vv]olts|units?|counts?"
    r"|hours?|days?|(?:[kKMGT]i?)?(?:B|b|bit)(?:[/p]s)?|[kM]?VA|TS|RN|Avg|Smp|Tot|Min|Max|UTC|[Yy]{4}-\S+.*"
)


def suggests_part(name: str, part: str) -> bool:
    return _LIKELY_PARTS[part](name)


def heads_an_axis(name: str) -> bool:
    """Whether this is a usual name for a column of times, rounds or row numbers."""
    return means_time(name) or means_round(name) or means_row(name) or means_date_part(name)


def seconds_in_unit(name: str) -> float | None:
    """The length of the unit in a name such as "Time (ms)"."""
    words = reversed(_plain(name, unit=True).split("_"))
    return next((SECONDS[word] for word in words if word in SECONDS), None)


def tidy(name: str) -> str:
    """A name or an id in one spelling: composed accents, single spaces, no control characters."""
    name = re.sub(r'^="(.*)"$', r"\1", re.sub(r"\x1b\[[\d;]*m", "", name))
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f\u200b]", " ", unicodedata.normalize("NFC", name)).split())
