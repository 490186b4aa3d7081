import io

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamsub.sources.parquet.footer_check import check_column_chunks


def content(rows=2):
    file = io.BytesIO()
    pq.write_table(pa.table({"x": [1.5, None], "s": ["a", "b"]}).slice(0, rows), file, row_group_size=1)
    return file.getvalue()


def test_histograms_that_contradict_the_schema_are_an_error():
    optional_x, required_x = b"\x25\x02\x18\x01x", b"\x25\x00\x18\x01x"
    assert content().count(optional_x) == 1
    with pytest.raises(OSError, match="histogram"):
        check_column_chunks(pq.read_metadata(pa.BufferReader(content().replace(optional_x, required_x))))


@pytest.mark.parametrize("rows", [0, 2])
def test_sound_footers_and_summaries_pass(rows):
    metadata, other = (pq.read_metadata(pa.BufferReader(content(rows))) for _ in range(2))
    assert check_column_chunks(metadata) is None
    metadata.append_row_groups(other)
    assert check_column_chunks(metadata) is None
