"""Observed outcomes that a hidden truth predicts."""
