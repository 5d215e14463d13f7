"""Transformers that go before an estimator."""

from skrr._packaging import publish as _publish
from skrr.preprocessing._encoder import DesignEncoder
from skrr.preprocessing._stepwise import StepwiseLogitSelector

__all__ = ["DesignEncoder", "StepwiseLogitSelector"]
_publish(__name__)
