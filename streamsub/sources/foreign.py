"""Files in formats that are not read, and the command that converts each."""

import re
import shlex

from streamsub.sources.locations import Place

# DuckDB streams, so it suits the formats that may be larger than memory.
_DUCKDB = "import duckdb; duckdb.{reader}({source!r}).write_parquet({target!r})"
_PANDAS = "import pandas; pandas.{reader}({source!r}).to_parquet({target!r})"

# Suffixes, the format's name, the script, its reader, and a package that it needs.
_FORMATS = (
    (r"csv|tsv|txt", "CSV", _DUCKDB, "read_csv", "duckdb"),
    (r"json|jsonl|ndjson", "JSON", _DUCKDB, "read_json", "duckdb"),
    (r"xlsx|xlsm", "Excel", _PANDAS, "read_excel", "openpyxl"),
    (r"xls", "Excel", _PANDAS, "read_excel", "xlrd"),
    (r"feather|arrow|ipc", "Arrow IPC", _PANDAS, "read_feather", None),
    (r"orc", "ORC", _PANDAS, "read_orc", None),
    (r"dta", "Stata", _PANDAS, "read_stata", None),
    (r"sas7bdat", "SAS", _PANDAS, "read_sas", None),
)


def conversion_advice(place: Place) -> str | None:
    """What the file is and how to convert it, if its name tells."""
    for suffixes, name, template, reader, package in _FORMATS:
        if match := re.search(rf"\.({suffixes})(\.gz|\.zst)?$", place.name, re.IGNORECASE):
            target = place.name[: match.start()] + ".parquet"
            script = template.format(reader=reader, source=place.shown, target=target)
            quoted = shlex.quote(script) if re.search(r'["$`!]', script) else f'"{script}"'
            needs = f" (after pip install {package})" if package else ""
            return (
                f"{place.shown} is {name}, and only Parquet and Zarr are read. Convert it{needs} with:\n"
                f"python -c {quoted}"
            )
    return None
