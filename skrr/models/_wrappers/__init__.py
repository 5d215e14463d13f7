"""Estimators that hold another estimator."""
