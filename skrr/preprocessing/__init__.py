"""Transformers that go before an estimator."""

from skrr._packaging import publish
from skrr.preprocessing._encoder import DesignEncoder

__all__ = ["DesignEncoder"]
publish(__name__)
