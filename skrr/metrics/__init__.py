"""Judging predictions of the truth from randomized answers alone."""

from skrr._packaging import publish as _publish
from skrr.metrics._estimates import (
    rr_accuracy_score,
    rr_brier_score,
    rr_confusion_matrix,
    rr_log_loss,
    rr_roc_auc_score,
)
from skrr.metrics._scorer import RRScorer, make_rr_scorer

__all__ = [
    "RRScorer",
    "make_rr_scorer",
    "rr_accuracy_score",
    "rr_brier_score",
    "rr_confusion_matrix",
    "rr_log_loss",
    "rr_roc_auc_score",
]
_publish(__name__)
