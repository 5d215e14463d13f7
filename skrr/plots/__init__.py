"""Displays. Each holds its numbers in ``table``, and draws them with ``plot(ax=None)``."""

from skrr._packaging import publish as _publish
from skrr.plots._brant import BootstrapQQDisplay, SlopesByCutDisplay
from skrr.plots._estimates import CoefficientDisplay, CurveDisplay, GroupEffectsDisplay
from skrr.plots._fit import ObservedExpectedDisplay, ResidualDisplay
from skrr.plots._planning import PowerDisplay, PrecisionPrivacyDisplay, SimulationDisplay
from skrr.plots._prevalence import PrevalenceDisplay

__all__ = [
    "BootstrapQQDisplay",
    "CoefficientDisplay",
    "CurveDisplay",
    "GroupEffectsDisplay",
    "ObservedExpectedDisplay",
    "PowerDisplay",
    "PrecisionPrivacyDisplay",
    "PrevalenceDisplay",
    "ResidualDisplay",
    "SimulationDisplay",
    "SlopesByCutDisplay",
]
_publish(__name__)
