"""What a cell may look like, and the type of a column whose cells look so."""

import enum
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple


class Form(enum.IntEnum):
    WORD = 0
    CAPITALS = enum.auto()  # two, as in a country's code
    MARKER = enum.auto()  # of a missing value
    NA = enum.auto()  # the marker that is also a code
    WHOLE = enum.auto()
    CODE = enum.auto()  # digits with a leading zero, or too many for 64 bits
    FLOAT = enum.auto()  # with no decimal mark, as 1e5
    POINT = enum.auto()
    COMMA = enum.auto()
    POINT_OR_THOUSANDS = enum.auto()
    LIKELY_POINT = enum.auto()  # the same, in a file that otherwise suggests decimal points
    COMMA_OR_THOUSANDS = enum.auto()
    GROUPED = enum.auto()  # with thousands, as 1,234.5
    BOOLEAN = enum.auto()
    DATE = enum.auto()
    TIME = enum.auto()
    ZONED = enum.auto()
    LOCAL_DATE = enum.auto()  # not ISO 8601
    # A cell with one of these has another form too.
    WINDOWS = enum.auto()  # not UTF-8
    SIGNED = enum.auto()
    LONG = enum.auto()  # more digits than a float keeps
    PADDED = enum.auto()  # as 250.10
    SHORT = enum.auto()  # as 250.1


class Parsing(enum.IntEnum):
    EMPTY = 0
    TEXT = enum.auto()
    WHOLE = enum.auto()
    POINT = enum.auto()
    COMMA = enum.auto()
    BOOLEAN = enum.auto()
    DATE = enum.auto()
    TIME = enum.auto()
    ZONED = enum.auto()

    def holds(self, stored: "Parsing") -> bool:
        """Whether cells that were read in another way have the values that this one would give."""
        widened = {
            (Parsing.WHOLE, Parsing.POINT),
            (Parsing.WHOLE, Parsing.COMMA),
            (Parsing.DATE, Parsing.TIME),
        }
        return stored in (self, Parsing.EMPTY) or (stored, self) in widened


class Sighting(NamedTuple):
    """How many cells have a form, and the first."""

    cells: int
    text: str
    line: int
    file: str = ""

    def __str__(self) -> str:
        return f"{self.text!r} in {self.file}, line {self.line:,}"


Sightings = Mapping[Form, Sighting]

# "None" and "-" are left out: they are as often a level.
MARKERS = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "NaN", "nan", "NAN", ".", "\\N")
_EXPONENT = r"([eE][-+]?[0-9]+)?"
_DATE = r"[0-9]{4}(-[0-9]{2}-|/[0-9]{2}/)[0-9]{2}"
_TIME = _DATE + r"[ T][0-9]{2}:[0-9]{2}(:[0-9]{2}(\.[0-9]+)?)?"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_LOCAL_DATE = "|".join(
    (
        r"[0-9]{1,2}[-/.][0-9]{1,2}[-/.]([0-9]{4}|[0-9]{2})",
        r"[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}",
        rf"[0-9]{{1,2}}[-/. ]?{_MONTH}[-/. ]?([0-9]{{4}}|[0-9]{{2}})",
        rf"{_MONTH}\.? [0-9]{{1,2}},? [0-9]{{4}}",
    )
)
# What a key or a level may lose as a number.
SPELLINGS = {
    Form.SIGNED: r"^\+[0-9]+$",
    Form.LONG: r"^-?[0-9]{16,}([.,]0*)?$",
    Form.PADDED: r"^-?[0-9]+[.,][0-9]+0$",
    Form.SHORT: r"^-?[0-9]+[.,][0-9]$",
}
_NUMBERS = {form for form in Form if Form.WHOLE <= form <= Form.GROUPED}
_WORDS = {Form.WORD, Form.CAPITALS}
_KINDS = {
    "text": _WORDS,
    "numbers": _NUMBERS,
    "true or false": {Form.BOOLEAN},
    "times": {Form.DATE, Form.TIME},
    "times with a zone": {Form.ZONED},
    "dates": {Form.LOCAL_DATE},
}


def _decimal(mark: str) -> str:
    return rf"[-+]?([0-9]+[{mark}][0-9]*|[{mark}][0-9]+){_EXPONENT}"


def _either(mark: str) -> str:
    return rf"[-+]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}"


def thousands(mark: str) -> str:
    """What may part them, given the decimal mark."""
    return f"[{'.' if mark == ',' else ','}' \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}]"


def _grouped(mark: str) -> str:
    return rf"[-+]?[1-9][0-9]{{0,2}}({thousands(mark)}[0-9]{{3}})+([{mark}][0-9]*)?"


def is_plainly_decimal(text: str, mark: str) -> bool:
    return mark in text and bool(re.fullmatch(_decimal(mark), text)) and not re.fullmatch(_either(mark), text)


def patterns(given: str | None, settled: Collection[str], points_likely: bool) -> list[tuple[Form, str]]:
    """The first that matches is a cell's form. `settled` marks never part thousands."""
    fractions = []
    for mark, form, unsure in (
        (".", Form.POINT, Form.LIKELY_POINT if points_likely else Form.POINT_OR_THOUSANDS),
        (",", Form.COMMA, Form.COMMA_OR_THOUSANDS),
    ):
        if mark == given:
            fractions += [(form, f"{_decimal(mark)}|{_grouped(mark)}")]
        elif not given:
            fractions += [(unsure, _either(mark))] * (mark not in settled) + [(form, _decimal(mark))]
    return [
        (Form.TIME, _TIME),
        (Form.WHOLE, r"[-+]?(0|[1-9][0-9]{0,18})"),
        *fractions,
        (Form.CODE, r"[-+]?[0-9]+"),
        (Form.FLOAT, r"[-+]?([0-9]+[eE][-+]?[0-9]+|(?i:inf|infinity))"),
        *([] if given else [(Form.GROUPED, f"{_grouped('.')}|{_grouped(',')}")]),
        (Form.DATE, _DATE),
        (Form.ZONED, _TIME + r"(Z| UTC| ?[-+][0-9]{2}(:?[0-9]{2})?)"),
        (Form.LOCAL_DATE, f"({_LOCAL_DATE})([ T:,].*)?"),
        (Form.BOOLEAN, "(?i:true|false)"),
        (Form.CAPITALS, "[A-Z]{2}"),
    ]


class Verdict(NamedTuple):
    reading: Parsing
    # Each follows "Column 'x' ". Text will do despite a doubt, where the job wants a factor.
    doubt: str | None = None
    caveat: str | None = None


def judge(seen: Sightings) -> Verdict:
    """Where there is a doubt, the reading is as text."""
    counts = {kind: sum(seen[form].cells for form in own & seen.keys()) for kind, own in _KINDS.items()}
    kind = max(reversed(counts), key=counts.__getitem__)
    if not counts[kind]:
        return Verdict(Parsing.EMPTY)
    others = [seen[form] for own in _KINDS.values() if own is not _KINDS[kind] for form in own & seen.keys()]
    if kind == "text":
        if numbers := [seen[form] for form in sorted(_NUMBERS & seen.keys())]:
            caveat = f"is read as text, though it has numbers too, such as {numbers[0]}. {_AS_TEXT}"
            return Verdict(Parsing.TEXT, caveat=caveat)
        return Verdict(Parsing.TEXT)
    if others:
        mark = ", and check --decimal" if kind == "numbers" and re.search(r"\d[.,]\d", others[0].text) else ""
        mark = ", and check --date-format" if kind.startswith(("times", "dates")) else mark
        return Verdict(
            Parsing.TEXT,
            f"holds mostly {kind}, but has {others[0]}. If that marks a missing value, list it in "
            f"--na-values. If the column is text, name it in --text-columns. Otherwise mend the line{mark}.",
        )
    if kind == "numbers":
        return _judge_numbers(seen)
    if Form.LOCAL_DATE in seen:
        return Verdict(
            Parsing.TEXT,
            f"has dates such as {seen[Form.LOCAL_DATE]}, which are not in ISO 8601. Give "
            "their --date-format, such as %d/%m/%Y, or name the column in --text-columns.",
        )
    return Verdict(next(Parsing[form.name] for form in _LAST_FORMS if form in seen))


_AS_TEXT = "If that is right, name it in --text-columns."
_LAST_FORMS = (Form.BOOLEAN, Form.ZONED, Form.TIME, Form.DATE)


def _doubtful_marks(seen: Sightings, points: list[Sighting], commas: list[Sighting]) -> list[Sighting]:
    if Form.GROUPED in seen:
        return [seen[Form.GROUPED]]
    if points and commas:
        return [points[0], commas[0]]
    if Form.POINT in seen or Form.COMMA in seen:
        return []
    # Whoever writes 2.340 for a fraction does not write 987 beside it.
    return [] if seen.keys() & _NUMBERS == {Form.LIKELY_POINT} else (points + commas)[:1]


def _are_codes(seen: Sightings, fractions: bool) -> bool:
    """Whether cells that differ might become one number. Only keys and levels are looked at for it."""
    return (
        Form.SIGNED in seen or {Form.PADDED, Form.SHORT} <= seen.keys() or (Form.LONG in seen and fractions)
    )


def _judge_numbers(seen: Sightings) -> Verdict:
    points = [seen[form] for form in (Form.POINT, Form.POINT_OR_THOUSANDS, Form.LIKELY_POINT) if form in seen]
    commas = [seen[form] for form in (Form.COMMA, Form.COMMA_OR_THOUSANDS) if form in seen]
    if _are_codes(seen, bool(points or commas or Form.FLOAT in seen)):
        return Verdict(Parsing.TEXT)
    if doubtful := _doubtful_marks(seen, points, commas):
        return Verdict(
            Parsing.TEXT,
            f"has {', and '.join(map(str, doubtful))}, where a point or comma may mark decimals or part "
            "thousands. Give the one decimal mark of all the files: --decimal . or --decimal ,",
        )
    if Form.LIKELY_POINT in seen and Form.POINT not in seen:
        taken = f"has only numbers such as {points[0]}, whose point is taken to mark decimals."
        return Verdict(Parsing.POINT, caveat=f"{taken} Give --decimal to settle it.")
    if commas or points or Form.FLOAT in seen:
        return Verdict(Parsing.COMMA if commas else Parsing.POINT)
    if Form.CODE not in seen:
        return Verdict(Parsing.WHOLE)
    code, caveat = seen[Form.CODE], None
    if Form.WHOLE in seen and code.cells < seen[Form.WHOLE].cells:
        caveat = f"is read as text, since it has codes such as {code}. {_AS_TEXT}"
    return Verdict(Parsing.TEXT, caveat=caveat)


def judge_text(seen: Sightings) -> tuple[str | None, list[str]]:
    """For a column that is read as text, a problem and the caveats."""
    problem, caveats = None, []
    if Form.NA in seen:
        advice = (
            "If it marks a missing value, give --na-values NA. If it is a level, give --na-values '', or "
            "list the true markers."
        )
        if Form.CAPITALS in seen and Form.WORD not in seen:
            problem = f"has {seen[Form.NA]}, among codes of two letters. {advice}"
        else:
            caveats.append(f"has {seen[Form.NA]}, which is taken as missing. {advice}")
    if Form.WINDOWS in seen:
        caveats.append(
            f"is not UTF-8, so is read as Windows-1252: {seen[Form.WINDOWS]}. Give --encoding to settle it."
        )
    return problem, caveats
