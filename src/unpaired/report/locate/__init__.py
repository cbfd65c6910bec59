"""The report on located spots."""
