"""Fitting the transfer operator, and what follows from it."""
