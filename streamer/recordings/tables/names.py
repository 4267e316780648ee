"""What a column's name says about it: its unit, and whether it is a sensor's axis, a time or a counter."""

import re
import unicodedata
from dataclasses import dataclass

from schemas.units import G

COUNTS = "counts"
SAMPLES = "samples"
OTHER = "other"
"""The unit of something that is neither an acceleration nor a time."""

METRES_PER_S2 = {
    "g": G,
    "mg": G / 1e3,
    "µg": G / 1e6,
    "m/s²": 1.0,
    "cm/s²": 0.01,
    "mm/s²": 0.001,
    "ft/s²": 0.3048,
    "in/s²": 0.0254,
}
SECONDS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
READING_UNITS = frozenset({*METRES_PER_S2, COUNTS})
TIME_UNITS = frozenset({*SECONDS, SAMPLES})

# In a file of another code page, ² and µ come out as some other letter, or as a question mark.
_LOST = r"(?:[^\x00-\x7f]|\?){1,2}"
_PER_S2 = rf"(?:(?:/|_|p|_?per_?)s(?:ec)?(?:(?:\^|\*\*|[^\x00-\x7f])?2|/s|\*s|{_LOST})|[_.·*]?s\^?[-−]?2|/?ss)"
_MICRO = r"(?:u|â?μ|î1⁄4|æ|micro)"
_SECOND = r"(?:s|secs?|seconds?)"
_SPELLINGS = {
    "g": r"g|g's|gs|gn|g-?force",
    "mg": r"mg|milli-?g",
    "µg": rf"{_MICRO}g",
    "m/s²": rf"m{_PER_S2}",
    "cm/s²": rf"cm{_PER_S2}",
    "mm/s²": rf"mm{_PER_S2}",
    "ft/s²": rf"ft{_PER_S2}",
    "in/s²": r"in/s(?:ec)?\^?2",
    COUNTS: r"counts?|lsb",
    "s": _SECOND,
    "ms": rf"(?:m|milli){_SECOND}|millis",
    "µs": rf"{_MICRO}{_SECOND}",
    "ns": rf"(?:n|nano){_SECOND}",
    "min": r"min|minutes?",
    "h": r"hours?",
    SAMPLES: r"samples?",
    OTHER: rf"(?:rad|deg|°|{_LOST})(?:/|_|p)s.*|m?dps|rpm|rad|deg(?:rees?)?|(?:°|deg)[cf]?|{_MICRO}t|m?gauss"
    r"|m?v|[cm]?m|[cm]?m/s|hz|h?pa|%",
}
_PATTERNS = {unit: re.compile(pattern) for unit, pattern in _SPELLINGS.items()}

AXES = "xyz"
LONGEST_NAME = 120

_ACCELERATION = r"acc|accel|accl|acceleration|accelerometer|axis|sensor"
_GLUED_AXIS = re.compile(rf"(?P<before>{_ACCELERATION}|[a-w])?(?P<axis>[xyz])(?:{_ACCELERATION})?")
_OTHER_QUANTITY = re.compile(
    r"gyr.*|mag|magn|magnet.*|omega|alpha|rot|rotation.*|ang|angle|angular|vel|velocity|pos|position|quat.*|euler"
    r"|orientation|temp|temperature|gravity|compass"
)
# As in gx, mx, wx and qx. With a unit of acceleration they are readings after all.
_OTHER_INITIALS = frozenset("gmwq")
_TIME = re.compile(r"t|ts|.*time|time(?:s|stamp|stamps)|stamp|clock|epoch|elapsed|utc|ticks?|zeit.*|temps|tiempo|tempo")
_NOT_A_MOMENT = frozenset({"dt", "delta", "interval", "period", "step", "duration", "latency", "delay", "diff"})
# As in [0.1 g] and (1/2048 g), which must not be taken for g.
_SCALED_UNIT = re.compile(r"[\[({][^\[\](){}]*\d[^\[\](){}]*[\])}]$|(?<!\d)(?:0[.,]|1/)\d+[\s_]+\D+$")
_JAPANESE = r"\u3040-\u9fff"  # written without spaces, also before an axis
_COUNTER = frozenset({"n", "i", "no", "nr", "index", "idx", "sample", "samples", "count", "counter", "seq", "row"})


def parse_unit(text: str) -> str | None:
    """The usual name of a unit, `OTHER`, or None if the text is no unit that is known here."""
    spelling = re.sub(r"[\s\[\](){}]", "", unicodedata.normalize("NFKC", text).lower()).removeprefix("in_")
    return next((unit for unit, pattern in _PATTERNS.items() if pattern.fullmatch(spelling)), None)


@dataclass(frozen=True, slots=True)
class Name:
    text: str
    unit: str | None
    axis: str | None
    """x, y or z if the column is an acceleration."""

    label: tuple[str, ...]
    """The words and numbers that tell one sensor from another."""

    is_time: bool
    is_counter: bool

    unit_text: str = ""
    """As it is written, where it is a unit that is known here or it has a row of its own."""


def parse_name(text: str, unit_text: str = "", group: str = "") -> Name:
    """`unit_text` is from a row of units below the header, and `group` from a row of sensors above it."""
    bare, own_unit = _take_unit(unicodedata.normalize("NFKC", text[:LONGEST_NAME]).strip())
    group, group_unit = _take_unit(unicodedata.normalize("NFKC", group[:LONGEST_NAME]).strip())
    unit_text = next(filter(parse_unit, (own_unit, unit_text[:LONGEST_NAME], group_unit)), unit_text[:LONGEST_NAME])
    unit = parse_unit(unit_text)
    parts = words(group) + words(bare)

    axes = [(index, match) for index, word in enumerate(parts) if (match := _GLUED_AXIS.fullmatch(word))]
    if len(axes) == 1 and unit != OTHER and not any(map(_OTHER_QUANTITY.fullmatch, parts)):
        index, match = axes[0]
        rest = [*parts[:index], match["before"] or "", *parts[index + 1 :]]
        label = tuple(word for word in rest if word and not re.fullmatch(_ACCELERATION, word))
        if unit in READING_UNITS or (unit is None and _OTHER_INITIALS.isdisjoint(label)):
            return Name(text, unit, match["axis"], label, is_time=False, is_counter=False, unit_text=unit_text)

    if unit is None:
        # As in "millis" and "seconds_elapsed". A lone s is more often a sensor, as in s1_time.
        unit = next((found for word in parts if word != "s" and (found := parse_unit(word)) in SECONDS), None)
    timely = unit in SECONDS or ((unit is None or unit in TIME_UNITS) and any(map(_TIME.fullmatch, parts)))
    is_time = timely and not axes and _NOT_A_MOMENT.isdisjoint(parts)
    is_counter = not is_time and (text.strip() == "#" or not _COUNTER.isdisjoint(words(text[:LONGEST_NAME])))
    return Name(text, unit, None, tuple(filter(str.isdecimal, parts)), is_time, is_counter, unit_text)


def words(text: str) -> list[str]:
    """Runs of letters or of digits, in lower case; camelCase is parted too."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[XYZ])(?=[A-Z][a-z])", " ", text).lower()
    return [word.lstrip("0") or "0" for word in re.findall(rf"[0-9]+|[{_JAPANESE}]+|[^\W\d_{_JAPANESE}]+", parted)]


def _take_unit(text: str) -> tuple[str, str]:
    """The name without its unit, and the unit, which stands in brackets or at the end."""
    for match in re.finditer(r"\[([^\[\]]+)\]|\(([^()]+)\)|\{([^{}]+)\}", text):
        if parse_unit(match[0]):
            return f"{text[: match.start()]} {text[match.end() :]}", match[0][1:-1]
    for match in re.finditer(r"[\s_/,:.-]+", text):
        if match.start() and parse_unit(unit := text[match.end() :]):
            return text[: match.start()].removesuffix(" in"), "" if _SCALED_UNIT.search(text) else unit
    return text, ""
