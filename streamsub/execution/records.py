"""Summaries as bytes and back, without pickle: JSON, NumPy arrays and Arrow tables only."""

import dataclasses
import hashlib
import io
import itertools
import json
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from streamsub.design.taken import Taken, concatenate

_T = TypeVar("_T", bound=type)
_STORABLE: dict[str, type] = {}


def storable(kind: _T) -> _T:
    """Lets a dataclass of plain values be stored."""
    _STORABLE[kind.__name__] = kind
    return kind


def encode(value: Any) -> bytes:
    blobs: list[bytes] = []
    tree = _flatten(value, blobs)
    header = json.dumps([tree, [len(blob) for blob in blobs]]).encode()
    return b"".join([len(header).to_bytes(8, "little"), header, *blobs])


def decode(data: bytes) -> Any:
    end = 8 + int.from_bytes(data[:8], "little")
    tree, sizes = json.loads(data[8:end])
    ends = np.cumsum([end, *sizes])
    return _rebuild(tree, [data[start:stop] for start, stop in itertools.pairwise(ends)])


def digest(*values: Any) -> str:
    """A name for these values. Besides what can be stored, they may hold any dataclass."""
    hasher = hashlib.blake2b(digest_size=16)

    def feed(value: Any) -> None:
        if isinstance(value, np.ndarray):
            hasher.update(f"{value.dtype}{value.shape}".encode())
            hasher.update(np.ascontiguousarray(value).data)
        elif dataclasses.is_dataclass(value):
            feed(
                [
                    type(value).__name__,
                    *(getattr(value, f.name) for f in dataclasses.fields(value) if f.compare),
                ]
            )
        elif isinstance(value, dict):
            feed(list(value.items()))
        elif isinstance(value, frozenset):
            feed(sorted(map(repr, value)))
        elif isinstance(value, list | tuple):
            hasher.update(b"[")
            for item in value:
                feed(item)
            hasher.update(b"]")
        else:
            hasher.update(f"{value.item() if isinstance(value, np.generic) else value!r},".encode())

    feed(values)
    return hasher.hexdigest()


def _flatten(value: Any, blobs: list[bytes]) -> Any:
    value = concatenate([value]) if isinstance(value, Taken) else value
    if isinstance(value, np.ndarray | pa.Table):
        buffer = io.BytesIO()
        if isinstance(value, np.ndarray):
            np.save(buffer, value, allow_pickle=False)
        else:
            with pa.ipc.new_stream(buffer, value.schema) as writer:
                writer.write_table(value.combine_chunks())
        blobs.append(buffer.getvalue())
        return {"array" if isinstance(value, np.ndarray) else "table": len(blobs) - 1}
    if dataclasses.is_dataclass(value):
        members = [_flatten(getattr(value, field.name), blobs) for field in dataclasses.fields(value)]
        return {"object": [type(value).__name__, members]}
    if isinstance(value, dict):
        return {"mapping": {key: _flatten(item, blobs) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_flatten(item, blobs) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _rebuild(tree: Any, blobs: list[bytes]) -> Any:
    match tree:
        case list():
            return [_rebuild(item, blobs) for item in tree]
        case {"array": number}:
            return np.load(io.BytesIO(blobs[number]), allow_pickle=False)
        case {"table": number}:
            table = pa.ipc.open_stream(blobs[number]).read_all()
            table.validate(full=True)
            return table
        case {"object": [name, members]}:
            return _STORABLE[name](*_rebuild(members, blobs))
        case {"mapping": members}:
            return {key: _rebuild(item, blobs) for key, item in members.items()}
    return tree
