"""Files in formats that are not read, and the command that converts each."""

import re
import shlex

from streamsub.sources.locations import Place

_DUCKDB = "duckdb -c \"COPY (FROM {reader}('{source}')) TO '{target}'\""
_PANDAS = "python -c \"import pandas; pandas.{reader}('{source}').to_parquet('{target}')\""

_FORMATS = (
    (r"csv|tsv|txt", "CSV", _DUCKDB, "read_csv"),
    (r"json|jsonl|ndjson", "JSON", _DUCKDB, "read_json"),
    (r"xlsx|xlsm|xls|ods", "Excel", _PANDAS, "read_excel"),
    (r"feather|arrow|ipc", "Arrow IPC", _PANDAS, "read_feather"),
    (r"orc", "ORC", _PANDAS, "read_orc"),
    (r"dta", "Stata", _PANDAS, "read_stata"),
    (r"sas7bdat", "SAS", _PANDAS, "read_sas"),
)


def conversion_advice(place: Place) -> str | None:
    """What the file is and how to convert it, if its name tells."""
    for suffixes, name, template, reader in _FORMATS:
        if match := re.search(rf"\.({suffixes})(\.gz|\.zst)?$", place.name, re.IGNORECASE):
            quote = "''" if template is _DUCKDB else "\\'"
            source = place.shown.replace("'", quote)
            target = place.name[: match.start()].replace("'", quote) + ".parquet"
            command = template.format(reader=reader, source=source, target=target)
            if re.search(r'["$`!]', source):
                program, _, script = command.partition(" -c ")
                command = f"{program} -c {shlex.quote(script[1:-1])}"
            return f"{place.shown} is {name}, and only Parquet and Zarr are read. Convert it with:\n{command}"
    return None
