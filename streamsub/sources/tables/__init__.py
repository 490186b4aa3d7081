"""Tables whose Parquet files are listed, with a schema, by a log or a library."""
