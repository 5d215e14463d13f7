import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skrr import DesignWarning
from skrr.designs import Franklin

NORMALS = Franklin([stats.norm(50, 5), stats.norm(55, 3)])


def test_likelihood_and_draws():
    assert_allclose(
        NORMALS.likelihood([52]), [[stats.norm.pdf(52, 50, 5), stats.norm.pdf(52, 55, 3)]]
    )
    answers = NORMALS.randomize(np.repeat([0, 1], 5000), random_state=0).reshape(2, -1)
    for row, distribution in zip(answers, NORMALS.distributions, strict=True):
        assert stats.kstest(row, distribution.cdf).pvalue > 0.01


def test_privacy():
    laplace = Franklin([stats.laplace(0, 2), stats.laplace(1, 2)])
    assert_allclose(laplace.epsilon, 0.5)  # the Laplace mechanism: sensitivity over scale
    assert_allclose(laplace.suspicion(0.2), 1 / (1 + 4 * np.exp(-0.5)))
    assert_allclose(laplace.jeopardy([5.0]), [[np.exp(-0.5), np.exp(0.5)]])
    shifted = Franklin([stats.norm(0, 10), stats.norm(1, 10)])
    assert (shifted.epsilon, shifted.suspicion(0.2)) == (np.inf, 1)
    assert Franklin([stats.uniform(0, 1), stats.uniform(0.1, 1)]).epsilon == np.inf


def test_is_a_value():
    assert pickle.loads(pickle.dumps(NORMALS)) == NORMALS != Franklin([stats.norm(), stats.norm(1)])
    assert repr(NORMALS) == "Franklin([norm(50, 5), norm(55, 3)])"


def test_impossible_moments_warn():
    with pytest.warns(DesignWarning, match="No distribution has"):
        Franklin.from_moments([57.3, 65.2, 60.3], [[6.25, 0, 2], [16, 0, 2], [10, 0, 2]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Franklin([stats.norm(), stats.norm()]), "cannot tell"),
        (lambda: Franklin([stats.norm, stats.t]), "frozen"),
        (lambda: Franklin([stats.norm(), stats.poisson(3)]), "mixes"),
        (lambda: Franklin.from_moments([1, 1], [[1], [2]]), "do not tell"),
        (lambda: Franklin.from_moments([1, 2, 3, 4], [[1], [2], [3], [4]]), "order K - 1"),
        (lambda: Franklin.from_moments([1, 2], [[1], [2]]).likelihood([1]), "moments alone"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
