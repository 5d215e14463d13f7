"""The share of each class in a population, from randomized answers."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skrr._checks import check_choice, listing
from skrr._inputs.labels import read_categories, read_target
from skrr._inputs.row_designs import distinct_designs, listed_designs
from skrr._inputs.vectors import (
    fractional_frequencies,
    read_clusters,
    read_levels,
    read_weights,
    scale_weights,
)
from skrr._numerics.covariance import FEW_CLUSTERS
from skrr._typing import Array, Data
from skrr._warnings import ApproximationWarning, warn
from skrr.designs import Design
from skrr.prevalence._bayes import bayes, warn_of_pull
from skrr.prevalence._contradictions import warn_of_contradictions
from skrr.prevalence._empirical_bayes import empirical_bayes
from skrr.prevalence._frequentist import maximum_likelihood, moments
from skrr.prevalence._pseudo_bayes import pseudo_bayes, read_prior
from skrr.prevalence._result import PrevalenceResult
from skrr.prevalence._sample import Sample


def estimate_prevalence(
    answers: Data,
    design: Design | Data,
    method: str = "ml",
    *,
    pos_label: Any = None,
    categories: Data = None,
    sample_weight: Data = None,
    weight_type: str = "frequency",
    clusters: Data = None,
    strata: Data = None,
    prior: Data = None,
) -> PrevalenceResult:
    """Estimate the share of each class of the truth.

    Parameters
    ----------
    answers : array-like of shape (n,)
        The answers.
    design : Design, or a sequence of n designs
        How they were randomized. None means not at all.
    method : {"ml", "moments", "bayes", "empirical-bayes", "pseudo-bayes"}, default="ml"
        ``"ml"`` maximises the likelihood within [0, 1]. ``"moments"`` is unbiased and can leave
        [0, 1]. ``"bayes"`` is the posterior under a Dirichlet prior, and ``"empirical-bayes"``
        estimates that prior across `strata`. ``"pseudo-bayes"`` is Chen and Singh's estimator for
        a three-group Franklin design, which depends on the device's units.
    pos_label : label, optional
        Of two answers, the one that means yes.
    categories : sequence, optional
        The labels of the classes, in the design's order.
    sample_weight : array-like of shape (n,), optional
        Weights of the kind that `weight_type` names.
    weight_type : {"frequency", "sampling"}, default="frequency"
        Whether weights count rows, or are survey weights, which make the errors robust.
    clusters : array-like of shape (n,), optional
        Labels of clusters, which make the errors cluster-robust.
    strata : array-like of shape (n,), optional
        Labels of subgroups. The result's ``strata`` and ``table`` then have an estimate for each.
    prior : float or array-like of shape (K,), optional
        Prior counts, for ``"bayes"`` and ``"pseudo-bayes"``. By default 1 for each class.

    Returns
    -------
    PrevalenceResult
        Its estimate pools all strata, by maximum likelihood under ``"empirical-bayes"``.

    Examples
    --------
    >>> from skrr import estimate_prevalence
    >>> from skrr.designs import Warner
    >>> result = estimate_prevalence([1] * 380 + [0] * 620, Warner(0.7))
    >>> round(result.prevalence, 3), result.conf_int()[1].round(3)
    (0.2, array([0.125, 0.277]))
    """
    check_choice("method", method, ("ml", "moments", "bayes", "empirical-bayes", "pseudo-bayes"))
    if prior is not None and method not in ("bayes", "pseudo-bayes"):
        raise ValueError(f'prior applies to "bayes" and "pseudo-bayes"; got method={method!r}.')
    y = read_target(answers, None, "answers")
    designs, arms = distinct_designs(design, len(y))
    classes = read_categories(answers, y, designs, pos_label, categories, "answers")
    codes = listed_designs(designs, arms, len(classes)).encode(y, classes, "answers")
    weights = scale_weights(read_weights(sample_weight, len(y)), weight_type)
    ids = read_clusters(clusters, weights)
    whole = Sample(designs, len(classes), arms, codes, weights, ids, weight_type == "sampling")
    sample = whole.take(np.flatnonzero(weights))
    parts = {} if strata is None else _split(whole, strata)
    _warn_of_few_clusters([sample, *parts.values()])
    if sample.is_simple and (message := fractional_frequencies(sample.weights)):
        warn(message, ApproximationWarning)
    warn_of_contradictions(
        sample, parts, classes, bounded=method not in ("moments", "pseudo-bayes")
    )

    estimator: Any = moments if method == "moments" else maximum_likelihood
    if method in ("bayes", "pseudo-bayes"):
        counts = read_prior(1 if prior is None else prior, len(classes), zero=method != "bayes")
        estimator = partial(bayes if method == "bayes" else pseudo_bayes, prior=counts)
    result = estimator(sample, classes)
    if method == "empirical-bayes":
        return replace(empirical_bayes(parts, result), dependence="an estimated prior")
    if method == "bayes" and prior is None and len(classes) > 2:
        warn_of_pull(result, sample)
    ids_by_part = [np.unique(p.clusters) for p in parts.values() if p.clusters is not None]
    overlaps = ids is not None and sum(map(len, ids_by_part)) > len(np.unique(ids[weights > 0]))
    results = {label: estimator(part, classes) for label, part in parts.items()}
    return replace(result, strata=results, dependence="clusters" * overlaps)


def _warn_of_few_clusters(samples: list[Sample]) -> None:
    counts = [len(np.unique(sample.clusters)) for sample in samples if sample.clusters is not None]
    if counts and min(counts) <= FEW_CLUSTERS:
        warn(
            f"An estimate rests on {min(counts)} clusters, too few for a robust error: its "
            "interval is too short. Pool strata, or use more clusters.",
            ApproximationWarning,
        )


def _split(sample: Sample, strata: Data) -> dict[Any, Sample]:
    """Return the rows with weight of each stratum."""
    codes, labels = read_levels("strata", strata, len(sample.weights))
    order = np.argsort(codes, kind="stable")
    members: list[Array] = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    parts = {}
    for label, rows in zip(labels.tolist(), members, strict=True):
        rows = rows[sample.weights[rows] > 0]
        if len(rows) == 0 or (sample.clusters is not None and np.ptp(sample.clusters[rows]) == 0):
            lacks = "any row with weight" if len(rows) == 0 else "a second cluster"
            raise ValueError(
                f"The stratum {listing([label])} lacks {lacks}. Merge it with another."
            )
        parts[label] = sample.take(rows)
    return parts
