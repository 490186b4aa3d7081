"""Our spelling for what users of SQL, R, pandas and statsmodels type. Each hint starts with a space."""

import re
from collections.abc import Mapping

_MISSING = "In a filter, test for a missing value with 'x is None' or 'x is not None'."
_LIST = "Test for one of several values with 'x in [1, 2]' or 'x not in [1, 2]'."
_RANGE = "Write a range as '1 <= x <= 2'."
_PATTERN = "There are no patterns. List the values, as in \"g in ['a', 'b']\"."
_LOGIC = "Join conditions with 'and', 'or' and 'not', in lower case."
_CHOICE = "A condition counts as 1 or 0, so write a choice as I((x > 0) * a + (x <= 0) * b)."
_CATEGORY = "Write C(x) for a category, or C(x, Treatment('level')) to choose its reference."
_POWER = "A power is **, as in I(x**2)."
_DATE = "Write a date as quoted text, as in \"day >= '2024-01-31'\"."
_TRUTH = "Write True and False."
PAIR_HINT = (
    " For successes s and failures f, write 'I(s / (s + f)) ~ x', with a column of s + f as the weights."
    " For a sum, write I(s + f)."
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
    r"<>": "Inequality is !=.",
    r"(?<![=!<>])=(?!=)|===": "Equality is ==.",
    r"\^": _POWER,
    r"%%|%/%": "The remainder is %, and whole division is //.",
    r"(?i)^\s*where\b": "Leave out the word 'where'.",
    r"\w\$\w|@\w": "Name a column by itself, and write any other value out.",
}
_FORMULA = {
    r"\|": "There are no random or absorbed effects. For a coefficient for each group, write '+ C(group)'.",
    r"\bas\.(factor|character)\b": _CATEGORY,
    r"^[^~(]*=[^~]*$": "Put ~ between the response and the terms.",
}
_FUNCTIONS = {
    "factor as_factor ordered relevel i categorical astype": _CATEGORY,
    "isna isnull notna notnull isnan is_null is_not_null cases coalesce ifnull": _MISSING,
    "isin is_in c": _LIST,
    "between": _RANGE,
    "startswith endswith contains grepl": _PATTERN,
    "ifelse where if_else iif": _CHOICE,
    "poly pow power square": _POWER,
    "cbind": PAIR_HINT.strip(),
    "ln": "The natural logarithm is log.",
    "min pmin least": "The smaller of two is minimum(a, b).",
    "max pmax greatest": "The larger of two is maximum(a, b).",
    "ceiling": "Write ceil.",
    "mod": "The remainder is %.",
    "date timestamp to_datetime datetime": _DATE,
    "not": _LOGIC,
    "interaction": "Write an interaction as a:b.",
}
_NAMES = {"true false": _TRUTH, "null na nan none np.nan pd.na": _MISSING}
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


def column_hint(name: str) -> str:
    """For a word that was taken for a column."""
    return _listed(name, _NAMES)
