"""The estimators. Import them from ``skrr``."""

__all__: list[str] = []
