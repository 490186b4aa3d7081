"""Finding the faults in a Parquet footer on which pyarrow would abort the process.

`RowGroupMetaData.column` does not catch the C++ exception for level histograms that contradict the schema,
or for an encrypted column. Planning a buffered read looks at every column chunk too, and does catch it.
"""

import io

import pyarrow as pa
import pyarrow.parquet as pq

_ANY_SIZE = 2**62  # so that no column chunk lies past the end


class _Unreadable(io.RawIOBase):
    """A file that stops the read at its first request, which comes once all has been planned."""

    reached = False

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return 0

    def tell(self) -> int:
        return _ANY_SIZE

    def read(self, size: int = -1) -> bytes:
        self.reached = True
        return b""


def check_column_chunks(metadata: pq.FileMetaData) -> None:
    """Raise an OSError or an Arrow error unless every column chunk's metadata is safe to look at."""
    file = _Unreadable()
    (reader := pq.ParquetReader()).open(pa.PythonFile(file, "r"), metadata=metadata, pre_buffer=True)
    try:
        next(reader.iter_batches(1, range(metadata.num_row_groups), use_threads=False), None)
    except (OSError, pa.ArrowException) as error:
        # The chunks in a summary such as _metadata are in other files, and so may overlap.
        if not file.reached and "overlap" not in str(error):
            raise
