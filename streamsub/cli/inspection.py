"""`streamsub inspect`: what a data set holds."""

import json
from typing import Any

from streamsub.inspection import inspect
from streamsub.report.tables import Page, Table
from streamsub.results.summary import Summary


def inspection(data: Any, as_json: bool, options: dict[str, Any]) -> str:
    found = inspect(data, **options)
    if as_json:
        return json.dumps(found, indent=2)
    columns = found["columns"]
    facts = [("Data", found["data"]), ("Format", found["format"])]
    facts += [("Files", f"{found['files']:,}"), ("Rows", f"{found['rows']:,}")]
    rows = [
        [
            each["name"],
            each["type"],
            each["kind"],
            "unknown" if each["nulls"] is None else f"{each['nulls']:,}",
        ]
        for each in columns
    ]
    remarks = [f"Drift in {each['name']}: {each['drift']}" for each in columns if each["drift"]]
    remarks += [f"Unusable: {each['problem']}" for each in columns if each["problem"]]
    remarks += [f"Warning: {text}" for text in found["warnings"]]
    table = Table(["column", "type", "used as", "nulls"], rows, names=2)
    return Summary.of(Page("streamsub data set", facts, [table], remarks))
