"""Other libraries' lazy tables, and Arrow streams: run once, into a copy of the columns that a job uses."""
