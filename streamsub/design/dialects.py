"""Our spelling for what users of SQL, R, pandas and statsmodels type. Each hint starts with a space."""

import re
from collections.abc import Mapping

import pyarrow as pa

from streamsub.sources.base import Column

_MISSING = "Test for a missing value with 'x is None' or 'x is not None', inside I(...) in a formula."
_LIST = "Test for one of several values with 'x in [1, 2]' or 'x not in [1, 2]'."
_RANGE = "Write a range as '1 <= x <= 2'."
_PATTERN = "There are no patterns. List the values, as in \"g in ['a', 'b']\"."
_LOGIC = "Join conditions with 'and', 'or' and 'not', in lower case."
_CHOICE = "Write a choice as where(x > 0, a, b)."
_SPLINE = "The splines are bs(x, df=5), the natural cr(x, df=4, constraints='center') and the cyclic cc."
_PARTS = "The parts of a time are year(t), quarter(t), month(t), day(t), weekday(t), hour(t) and minute(t)."
_ELAPSED = "The time between two is days(end - start), or hours, minutes or seconds."
TIME_HINT = " Take a number from it, such as hour(t), days(t) or days(end - start)."
_CATEGORY = "Write C(x) for a category, or C(x, Treatment('level')) to choose its reference."
_POWER = "A power is **, as in I(x**2)."
_DATE = "Write a date as quoted text, as in \"day >= '2024-01-31'\"."
_TRUTH = "Write True and False."
PAIR_HINT = (
    " For successes s and failures f, write 'cbind(s, f) ~ x'. For arithmetic, write I(s + f) or I(n / t)."
)

_SYNTAX = {
    r"(?i)\bis\s+(not\s+)?(null|na|nan|missing)\b|(?-i:\bIS\b)": _MISSING,
    r"(?i)\bbetween\b": _RANGE,
    r"(?i)\b[ir]?like\b": _PATTERN,
    r"%in%|\b(IN|In)\b": _LIST,
    r"\bis\.(na|nan|null)\b": _MISSING,
    r"\bas\.(factor|character)\b": _CATEGORY,
    r"\bas\.Date\b|(?i:\b(date|timestamp)\s+')|\b\d{4} ?- ?\d\d? ?- ?\d": _DATE,
    r"\bas\.(numeric|integer|double)\b|::|(?i:\bcast\s*\()": "Columns need no cast.",
    r"(?i)\bcase\s+when\b|\bif\b.*\belse\b": _CHOICE,
    r"\b(AND|OR|NOT|And|Or|Not)\b|&&|\|\||!(?!=)": _LOGIC,
    r"(?i)\bextract\s*\(": _PARTS,
    r"(?i)\binterval\s+['\d]": _ELAPSED,
    r"<>": "Inequality is !=.",
    r"(?<![=!<>])=(?!=)|===": "Equality is ==.",
    r"\^": _POWER,
    r"%%|%/%": "The remainder is %, and whole division is //.",
    r"(?i)^\s*where\b": "Leave out the word 'where'.",
    r"\w\$\w|@\w": "Name a column by itself, and write any other value out.",
}
_FORMULA = {
    r"\|": "There are no random effects. For a fixed effect for each group, write 'y ~ x | group'.",
    r"\bas\.(factor|character)\b": _CATEGORY,
    r"^[^~(]*=[^~]*$": "Put ~ between the response and the terms.",
}
_FUNCTIONS = {
    "factor as_factor ordered relevel i categorical astype": _CATEGORY,
    "isna isnull notna notnull isnan is_null is_not_null cases": _MISSING,
    "coalesce ifnull nvl fill_null replace_na nan_to_num": "Write fillna(x, value).",
    "isin is_in c": _LIST,
    "between": _RANGE,
    "startswith endswith contains grepl": _PATTERN,
    "ifelse if_else iif case_when select": _CHOICE,
    "pow power square": _POWER,
    "cbind": "It belongs left of ~, as in 'cbind(s, f) ~ x'.",
    "ns s te rcs spline splines cs": _SPLINE,
    "ntile quantile": "For bands with equal rows, write qcut(x, 10).",
    "digitize width_bucket findinterval": "For bands, write cut(x, [0, 25, 40, inf]).",
    "fct_lump fct_lump_min": "Write lump(g, 1000), for levels with at least so many rows.",
    "standardize zscore": "Write scale(x).",
    "clamp": "Write clip(x, 0, 10).",
    "hash farm_fingerprint md5 random rand": "To split rows by an identifier, write fold(id, 10).",
    "extract date_part datepart date_trunc strftime wday weekdays dayofweek dow mday yday": _PARTS,
    "datediff date_diff difftime timestampdiff epoch julianday": _ELAPSED,
    "ln": "The natural logarithm is log.",
    "min pmin least": "The smaller of two is minimum(a, b).",
    "max pmax greatest": "The larger of two is maximum(a, b).",
    "ceiling": "Write ceil.",
    "mod": "The remainder is %.",
    "date timestamp to_datetime datetime": f"{_DATE} The day of a time t is floor(days(t)).",
    "not": _LOGIC,
    "interaction": "Write an interaction as a:b.",
}
_NAMES = {"true false": _TRUTH, "null na nan none np.nan pd.na": _MISSING}
_INTERVAL_BYTES = 12  # of Parquet's INTERVAL, which Arrow leaves as bytes
_QUOTED = re.compile(r"""(["'`])(?:\\.|(?!\1)[^\\])*\1""")


def _found_in(text: str, hints: Mapping[str, str]) -> str:
    bare = _QUOTED.sub("''", text[:2000])
    return "".join(dict.fromkeys(f" {hint}" for sign, hint in hints.items() if re.search(sign, bare)))


def _listed(name: str, hints: Mapping[str, str]) -> str:
    return next((f" {hint}" for names, hint in hints.items() if name.lower() in names.split()), "")


def syntax_hint(expression: str) -> str:
    return _found_in(expression, _SYNTAX)


def formula_hint(formula: str) -> str:
    return _found_in(formula, _FORMULA)


def function_hint(name: str) -> str:
    return "" if name == "C" else _listed(name.rpartition(".")[2], _FUNCTIONS)


def type_hint(column: Column) -> str:
    if pa.types.is_duration(column.type):
        return f" Write days({column.name}), or hours, minutes or seconds."
    if pa.types.is_time(column.type):
        return f" Write hour({column.name}), or hours({column.name}) for the time since midnight."
    if pa.types.is_interval(column.type) or column.type == pa.binary(_INTERVAL_BYTES):
        return " If it is a SQL interval, whose months have no one length, store it as a number of seconds."
    if pa.types.is_struct(column.type) and column.type.num_fields:
        return f" Name one of its fields, as in {column.name}.{column.type.field(0).name}."
    return ""


def column_hint(name: str) -> str:
    """For a word that was taken for a column."""
    return _listed(name, _NAMES)
