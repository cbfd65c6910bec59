"""When rows were taken: reading dates, fitting a clock to times, and numbering frames."""
