"""Transformers that go before an estimator."""

from skrr._packaging import publish
from skrr.preprocessing._encoder import DesignEncoder
from skrr.preprocessing._stepwise import StepwiseLogitSelector

__all__ = ["DesignEncoder", "StepwiseLogitSelector"]
publish(__name__)
