"""What every source of data offers: named columns, and rows planned as chunks."""

import enum
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import pyarrow as pa

# An ordered, lazy map such as an executor's. The function and the items must be picklable.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


class Kind(enum.Enum):
    NUMBER = "number"  # integers, floats, decimals, and columns that are null throughout
    BOOLEAN = "boolean"
    CATEGORY = "category"  # text, and dictionaries of any flat type
    TIME = "time"  # dates and timestamps
    OTHER = "other"  # nested and other types, which can only be carried along


class Role(enum.Enum):
    """What a column was to its writer."""

    DATA = enum.auto()
    ROW_LABELS = enum.auto()  # an index without a name
    INDEX = enum.auto()  # a DataFrame's named index
    STORED_INDEX = enum.auto()  # a named index, written among the columns
    FIELD = enum.auto()  # of a struct, as `address.zone`


@dataclass(frozen=True)
class Storage:
    """What a column's type in batches does not tell of its stored values."""

    exact: pa.DataType | None = None  # a slower type to read it in, where its own would round
    rounded: str | None = None  # which types differ where, if no one type holds its large whole numbers
    narrow_floats: tuple[int, ...] = ()  # the bits of the floats under 64 that hold some of it
    key_texts: Mapping[Any, str] = field(default_factory=dict)  # a partition key's values, as paths have them
    zone_in_metadata: bool = False  # the values themselves are stored without their zone


@dataclass(frozen=True)
class Column:
    """One column, unified over all files."""

    name: str
    kind: Kind
    type: pa.DataType  # what batches hold; always dictionary<int32, ...> for a category
    nulls: int | None = None  # None where the metadata does not say
    problem: str | None = None  # why it cannot be read, naming the file; an error only if it is used
    drift: str | None = None  # how files differ, where they could be unified
    # Warnings for any job that uses the column. They do not bear on its values.
    caveats: Sequence[str] = field(default=(), compare=False)
    storage: Storage = field(default=Storage(), compare=False)
    # A batch may hold it as a dictionary of its type, where that is how it is stored.
    may_be_coded: bool = field(default=False, compare=False)
    role: Role = field(default=Role.DATA, compare=False)
    # Gives a categorical's levels in their declared order: none if that order is the sorted
    # one, and None if it is lost. It may read from a file.
    declared_order: Callable[[], Sequence[Any] | None] = field(default=tuple, compare=False)

    def __hash__(self) -> int:
        """Arrow's types are slow to hash."""
        return hash(self.name)

    @property
    def value_type(self) -> pa.DataType:
        return self.type.value_type if pa.types.is_dictionary(self.type) else self.type

    def exactly(self) -> "Column":
        """The column to ask for where no two stored values may become one."""
        exact = self.storage.exact
        if exact is None:
            return self
        return replace(self, type=pa.dictionary(pa.int32(), exact) if self.kind is Kind.CATEGORY else exact)


@dataclass(frozen=True)
class Bounds:
    """What metadata promises of a column's values in some rows, nulls and NaN aside."""

    low: Any
    high: Any


# Given the bounds known for some rows, False if none of those rows can pass the filter.
MayMatch = Callable[[Mapping[str, Bounds]], bool]

# Given the unified columns, the names that the filter uses and its test of bounds.
Prune = Callable[[Mapping[str, Column]], tuple[Sequence[str], MayMatch]]

# Enough rows that a task's fixed costs vanish, and few enough that tasks spread evenly over workers.
CHUNK_ROWS = 131_072
# For large data: the interpreter then takes a small share of a sweep's time. Three of DuckDB's or Polars' row
# groups fit.
LONG_CHUNK_ROWS = 430_000


class Chunk(Protocol):
    """Consecutive rows of one file, or a bundle of tiny files, for which see `members`. It is small and
    picklable, so it can be read in another process."""

    @property
    def key(self) -> str:
        """Names the chunk and keys its random streams.

        It is unique in the source, and is the same after the data set moves or gains other files.
        """

    @property
    def version(self) -> str:
        """Changes whenever the rows may have."""

    @property
    def file(self) -> str:
        """The file, as messages show it. It holds no credentials."""

    @property
    def first_row(self) -> int:
        """The position of the chunk's first row in its file, from 0."""

    @property
    def rows(self) -> int: ...

    def batches(
        self, columns: Sequence[Column], batch_rows: int, limit: int | None = None
    ) -> Iterator[pa.RecordBatch]:
        """The rows in order, or the first `limit`, with exactly these columns, names and types.

        One that `may_be_coded` may come as a dictionary, whose entries may repeat. A batch has 1 to
        `batch_rows` rows. Where batches end depends on the data and the arguments alone. Any failure to read
        is a DataError that names the file.
        """

    def reader_bytes(self, columns: Sequence[Column]) -> int:
        """About how much memory reading these columns holds, besides the batches."""


def members(chunk: Chunk) -> Sequence[Chunk]:
    """A bundle of small files has one for each. Any other chunk is its own."""
    return getattr(chunk, "bundled", (chunk,))


def _no_types(name: str) -> set[pa.DataType | None]:
    return set()


@dataclass(frozen=True)
class Source:
    """A data set, planned from its metadata alone."""

    label: str  # as messages show it; it holds no credentials
    format: str
    columns: Mapping[str, Column]
    chunks: Sequence[Chunk]  # none is empty; pruned rows are in none
    files: int
    rows: int  # pruned rows included
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # 2-D X: "X[0]", "X[1]", ...
    warnings: tuple[str, ...] = ()
    roots: tuple[str, ...] = ()  # the files and directories that were named, resolved
    # Columns, each with text that metadata shows some file or row group to have throughout. It may be pruned.
    uniform_texts: frozenset[tuple[str, str]] = frozenset()
    # What it can do.
    cheap_slices: bool = True  # a chunk's first rows cost much less than all of them
    # Given columns and some of its chunks from one file, the values that their dictionaries list, if they do.
    list_values: Callable[[Sequence[Column], Any], list[pa.Array] | None] | None = field(
        default=None, compare=False
    )
    # Given a column and some chunks, the bounds that metadata gives for each, or None where it lacks any.
    bounds_of: Callable[[Column, Any, Mapper], list[Bounds] | None] | None = field(
        default=None, compare=False
    )
    cheap_versions: bool = True  # a chunk's version needs no read
    # The Arrow types that a column is stored in, any of which a chunk can give. None stands for another.
    stored_types: Callable[[str], set[pa.DataType | None]] = field(default=_no_types, compare=False)
    # Given its chunks and the columns to read, the same rows in chunks of a size that suits a task.
    regroup: Callable[[Any, Sequence[Column]], Sequence[Chunk]] | None = field(default=None, compare=False)

    def for_reading(self, columns: Sequence[Column]) -> "Source":
        if self.regroup is None:
            return self
        return replace(self, chunks=self.regroup(self.chunks, columns), regroup=None)

    @property
    def file_names(self) -> set[str]:
        return {each.file for chunk in self.chunks for each in members(chunk)}
