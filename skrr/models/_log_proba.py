"""Logs of probabilities, for classifiers that have no better way to them."""

import numpy as np

from skrr._typing import Array, Data


class LogProba:
    """Adds ``predict_log_proba`` to a classifier."""

    def predict_log_proba(self, X: Data) -> Array:
        """Return the log of `predict_proba`.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n, p)
            The columns seen in `fit`.

        Returns
        -------
        ndarray
            It has the shape of the probabilities.
        """
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X))  # type: ignore[attr-defined]
