"""Numerical tools that know nothing of designs, tables or estimators."""
