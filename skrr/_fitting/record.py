"""The one record of a fit, which all that follows a fit reads. It holds no respondent's row."""

from dataclasses import dataclass, field, replace

import numpy as np

from skrr._fitting.parameters import Parameters
from skrr._inputs.tables import Table
from skrr._numerics.covariance import standard_errors
from skrr._typing import Array
from skrr._warnings import warn


@dataclass(frozen=True)
class Method:
    """How a fit is made."""

    #: "ml", or the name of a method that maximises no likelihood.
    name: str = "ml"
    link: str = "logit"
    association: str = "independent"
    penalized: bool = False
    weight_type: str = "frequency"
    #: The information to invert, "expected" or "observed", and whether a sandwich surrounds it.
    information: str = "expected"
    robust: bool = False
    #: The quadrature points for each random effect.
    n_points: int = 0


@dataclass(frozen=True)
class Fit:
    """Estimates with all that is known of them."""

    parameters: Parameters
    method: Method
    linear: Array
    linear_covariance: Array
    #: As reported. A parameter with no standard error has NaN in the covariance.
    params: Array
    covariance: Array
    #: Which parameters repeat earlier ones, run away, or lie on the edge of their range.
    aliased: Array
    unbounded: Array
    at_edge: Array
    log_likelihood: float
    n_free: int
    #: The free parameters, less what an L2 penalty takes away.
    n_effective: float
    n_answers: float
    n_clusters: int
    n_iter: int
    converged: bool
    #: Sums of the answers, designs and weights, by which other data can be told apart.
    fingerprint: Array
    #: For each feature, the number of its set of indicators, or -1.
    factors: Array
    #: The kind of standard errors, other lines of the summary, and its notes.
    error_kind: str
    notes: tuple[str, ...]
    facts: dict[str, str] = field(default_factory=dict)

    @property
    def standard_errors(self) -> Array:
        """Those of the reported parameters."""
        return standard_errors(self.covariance)

    @property
    def df(self) -> float:
        """The degrees of freedom of the covariance."""
        return self.n_clusters - 1 if self.n_clusters else np.inf

    def noted(self, message: str, category: type[Warning] | None = None) -> "Fit":
        """Add a note for the summary, and warn with it if a category is given."""
        if category is not None:
            warn(message, category)
        return replace(self, notes=(*self.notes, message))

    def predictors(self, table: Table, linear: Array | None = None) -> Array:
        """Return the linear predictors, shape (n_predictors, n), at these or other parameters."""
        linear = self.linear if linear is None else linear
        return self.parameters.layout.predictors(table.values, linear)

    def coefficients(self) -> tuple[Array, Array]:
        """Return each predictor's intercept, and its slopes on all the features."""
        matrix = self.parameters.layout.coefficients(self.linear, 1 + len(self.factors))
        return matrix[:, 0], matrix[:, 1:]

    def criterion(self, name: str) -> float:
        """Return "aic_" or "bic_"."""
        self.require_likelihood(name, AttributeError)
        cost = 2 if name == "aic_" else float(np.log(self.n_answers))
        return -2 * self.log_likelihood + cost * self.n_effective

    def require_likelihood(self, what: str, error: type[Exception] = ValueError) -> None:
        """Refuse what sampling weights make meaningless."""
        if self.method.weight_type == "sampling":
            raise error(
                f"{what} needs a true likelihood, but sampling weights give a pseudo-likelihood. "
                "Use Wald tests."
            )

    def usable_covariance(self, what: str) -> Array:
        """Return the covariance of the linear parameters, unless some of them ran away."""
        if self.unbounded.any():
            raise ValueError(f"{what} needs standard errors. {' '.join(self.notes)}")
        return self.linear_covariance
