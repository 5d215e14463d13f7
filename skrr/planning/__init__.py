"""Before the field: which design, how safe, and how many respondents."""

from skrr._packaging import publish as _publish
from skrr.planning._choice import DesignChoice, best_design
from skrr.planning._power import power, relative_efficiency, sample_size
from skrr.planning._simulate import SimulationResult, simulate

__all__ = [
    "DesignChoice",
    "SimulationResult",
    "best_design",
    "power",
    "relative_efficiency",
    "sample_size",
    "simulate",
]
_publish(__name__)
