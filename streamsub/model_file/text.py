"""A record as the text of a model file, and back."""

import json

from streamsub.errors import DataError
from streamsub.model_file.records import Record, decode, encode, reporting_damage, require
from streamsub.model_file.schema import FORMAT_VERSION, KINDS, JobRecord


def to_json(record: Record) -> str:
    """Strict JSON, with a line for each field and for each item of a list of objects or rows."""
    return _layout(encode(record), "") + "\n"


def from_json(data: bytes, name: str) -> JobRecord:
    try:
        value = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{name} is not a streamsub model file: it is not valid JSON ({error}).") from None
    version = value.get("format_version") if isinstance(value, dict) else None
    if not isinstance(version, int) or version < 1:
        raise DataError(f"{name} is not a streamsub model file: it has no format_version.")
    if version > FORMAT_VERSION:
        raise DataError(
            f"{name} has format version {version}, and this streamsub reads up to {FORMAT_VERSION}. "
            "Upgrade streamsub."
        )
    with reporting_damage(f"The model file {name}"):
        require(value.get("kind") in list(KINDS), "kind", f"one of {', '.join(KINDS)}")
        return decode(KINDS[value["kind"]], value)


def _layout(value: object, indent: str) -> str:
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        nested = isinstance(value[0], dict) and "format_version" in value[0]
        lines = [
            inner + (_layout(item, inner) if nested else json.dumps(item, allow_nan=False)) for item in value
        ]
        return "[\n" + ",\n".join(lines) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)
