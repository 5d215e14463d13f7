"""scikit-learn estimators for randomized answers, ordinal outcomes and dependent logits."""

from skrr import datasets, designs, preprocessing, prevalence
from skrr._packaging import publish
from skrr._results import HypothesisTest, Summary
from skrr._warnings import (
    ApproximationWarning,
    BoundaryWarning,
    DesignWarning,
    IdentificationWarning,
    LabelWarning,
)
from skrr.models._logistic import RRLogisticRegression
from skrr.prevalence import estimate_prevalence

__version__ = "0.1.0"
__all__ = [
    "ApproximationWarning",
    "BoundaryWarning",
    "DesignWarning",
    "HypothesisTest",
    "IdentificationWarning",
    "LabelWarning",
    "RRLogisticRegression",
    "Summary",
    "datasets",
    "designs",
    "estimate_prevalence",
    "preprocessing",
    "prevalence",
]
publish(__name__)
