"""A fit's absorbed effects. Those of a factor with many levels are in a Parquet file beside the model
file."""

import hashlib
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy import ndarray

from streamsub import limits
from streamsub.errors import DataError
from streamsub.model_file.schema import AbsorbedFactor, Level
from streamsub.paths import Location
from streamsub.sources import locations


class Effects(NamedTuple):
    levels: pa.Array | Sequence[Level]
    keys: ndarray
    values: ndarray  # as (linear predictors, levels). NaN for a level that has no estimate.

    @property
    def labels(self) -> Any:
        """The levels, as pandas takes them."""
        return self.levels.to_pandas() if isinstance(self.levels, pa.Array) else list(self.levels)

    @property
    def digest(self) -> str:
        hasher = hashlib.sha256(np.ascontiguousarray(self.keys, "<u8").data)
        hasher.update(np.ascontiguousarray(np.nan_to_num(self.values, nan=np.inf), "<f8").data)
        return hasher.hexdigest()

    def record(self, label: str, source: str) -> AbsorbedFactor:
        count = int(np.count_nonzero(~np.isnan(self.values).all(axis=0)))
        if len(self.keys) > limits.LEVELS:
            return AbsorbedFactor(label=label, source=source, count=count, digest=self.digest)
        listed = self.levels.to_pylist() if isinstance(self.levels, pa.Array) else self.levels
        return AbsorbedFactor(
            label=label,
            source=source,
            count=count,
            levels=listed,
            keys=self.keys.tolist(),
            effects=self.values,
        )


def effects_location(model: Location) -> str:
    """It does not end in .parquet, so that no reader takes it for data."""
    return os.fspath(model).removesuffix(".json") + ".effects"


class LargeEffects:
    """Those that the model file lacks: in memory, or beside that file until they are first wanted."""

    def __init__(self, held: Effects | None = None, location: str | None = None) -> None:
        self._held, self._location = held, location

    def of(self, factor: AbsorbedFactor) -> Effects:
        if factor.levels is not None and factor.effects is not None:
            return Effects(factor.levels, np.array(factor.keys, np.uint64), factor.effects)
        if self._held is None:
            self._held = self._read(factor)
        return self._held

    def _read(self, factor: AbsorbedFactor) -> Effects:
        import pyarrow.parquet as pq  # showing a model should not wait for it

        place = locations.redact(self._location or "a file")
        start = f"The {factor.count:,} effects of {factor.label} belong in {place}, beside the model file."
        advice = "Keep the two together, as out= and save() write them."
        try:
            table = pq.read_table(pa.BufferReader(locations.read_bytes(self._location or "")))
            found = Effects(
                table["level"].combine_chunks(), table["key"].to_numpy(), table["effect"].to_numpy()[None]
            )
        except (DataError, OSError, KeyError, pa.ArrowException):
            raise DataError(f"{start} It is missing or unreadable. {advice}") from None
        if found.digest != factor.digest:
            raise DataError(f"{start} That has another fit's. {advice}")
        return found

    def as_parquet(self, factor: AbsorbedFactor) -> bytes:
        import pyarrow.parquet as pq

        levels, keys, (values,) = self.of(factor)
        table, sink = pa.table({"level": levels, "key": keys, "effect": values}), pa.BufferOutputStream()
        pq.write_table(table, sink, use_dictionary=False, write_page_checksum=True)
        return bytes(sink.getvalue())
