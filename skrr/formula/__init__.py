"""From a formula and a table to an estimator's X, y and arguments."""
