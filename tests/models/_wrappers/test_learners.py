"""What RRClassifier hands to learners of every kind, and what it shows of them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from sklearn import ensemble
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction import DictVectorizer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, TargetEncoder

from skrr import RRClassifier, RRLogisticRegression, RROrdinalRegression, inference
from skrr.datasets import make_survey
from skrr.designs import Crosswise, Direct, ForcedResponse, Warner
from skrr.preprocessing import DesignEncoder
from tests.estimators import CASES

DESIGN = Crosswise(0.15)
X, Y, TRUTH = make_survey(2000, DESIGN, coef=[0, 3.0, 0], return_truth=True, random_state=0)


@pytest.mark.parametrize("design", [Warner(0.7), ForcedResponse(0.2, 0.1)], ids=str)
@pytest.mark.parametrize("options", [{}, {"pos_label": 0}])
def test_a_linear_learner_reaches_the_maximum_likelihood(design, options):
    X, y = make_survey(10_000, design, coef=[1.5, -1], intercept=-2, random_state=1)
    y = 1 - y if options else y
    model = RRClassifier(LogisticRegression(), design=design, random_state=0, **options).fit(X, y)
    exact = RRLogisticRegression(design, alpha=1e-4, **options).fit(X, y)
    assert_allclose(model.coef_, exact.coef_, rtol=0.02)
    assert_allclose(model.intercept_, exact.intercept_, rtol=0.02)


def test_a_linear_learner_that_overfits_is_stopped():
    X, y = make_survey(1500, DESIGN, coef=np.append(2, np.zeros(200)), random_state=0)
    model = RRClassifier(LogisticRegression(C=10), design=DESIGN, random_state=0).fit(X, y)
    assert model.n_rounds_ == np.argmax(model.validation_scores_) < 4


def test_supervised_steps_see_meaningful_labels():
    rng = np.random.default_rng(0)
    level, shares = rng.integers(12, size=6000), np.linspace(0.05, 0.95, 12)
    y = DESIGN.randomize(rng.random(6000) < shares[level], rng)
    steps = make_column_transformer((TargetEncoder(), ["level"])), LogisticRegression()
    model = RRClassifier(make_pipeline(*steps), design=DESIGN, random_state=0)
    model.fit(pd.DataFrame({"level": level}), y)
    assert np.corrcoef(model.estimator_[0].transformers_[0][1].encodings_[0], shares)[0, 1] > 0.98
    model.set_params(estimator=make_pipeline(SelectKBest(k=1), LogisticRegression())).fit(X, Y)
    assert model.estimator_[0].get_support().tolist() == [False, True, False]


SCALED = make_pipeline(StandardScaler(), LogisticRegression())


@pytest.mark.parametrize(
    "learner",
    [
        ensemble.VotingClassifier([("a", LogisticRegression())], voting="soft"),
        ensemble.StackingClassifier([("a", LogisticRegression())], cv=2),
        GridSearchCV(SCALED, {"logisticregression__C": [1e-6, 1]}, scoring="neg_log_loss", cv=2),
    ],
    ids=lambda learner: type(learner).__name__,
)
@pytest.mark.parametrize("weights", [None, 1 + np.arange(2000) % 2])
@pytest.mark.filterwarnings("ignore:The scoring .* does not support sample_weight")
def test_learners_made_of_others(learner, weights):
    model = RRClassifier(learner, design=DESIGN, random_state=0).fit(X, Y, weights)
    assert np.abs(model.predict_proba(X)[:, 1] - expit(3 * X[:, 1] - 1)).mean() < 0.1


@pytest.mark.parametrize("form", [list, np.array, pd.Series, pl.Series, "records"])
def test_texts_and_records(form):
    words = np.where(TRUTH, "good film", "bad film").tolist()
    texts = [{"text": w} for w in words] if form == "records" else form(words)
    first = DictVectorizer() if form == "records" else TfidfVectorizer()
    model = RRClassifier(make_pipeline(first, LogisticRegression()), design=DESIGN, max_rounds=1)
    assert (model.fit(texts, Y).predict(texts) == TRUTH).all()


class Spy(LogisticRegression):
    """Checks that a value for each row stays with its row, and notes which rows it met."""

    met = []  # noqa: RUF012

    def fit(self, X, y, sample_weight=None, tag=None, kind=None):
        assert str(type(X)) == kind
        assert_allclose(tag, np.asarray(X)[:, 0])
        self.met.append(set(np.round(tag, 9)))
        return super().fit(X, y, sample_weight)


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("in_pipeline", [False, True])
def test_frames_and_fit_parameters_pass_untouched(form, in_pipeline):
    table = form({"a": X[:, 0], "b": X[:, 1], "arm": np.zeros(2000, int)})
    table = DesignEncoder("arm", designs={0: DESIGN}).fit_transform(table)
    learner, key = (make_pipeline(Spy()), "spy__tag") if in_pipeline else (Spy(), "tag")
    model = RRClassifier(learner, design="columns", max_rounds=1, random_state=0)
    model.fit(table, Y, **{key: X[:, 0], "kind": str(type(table))})
    assert model.coef_names_.tolist() == ["a", "b"]
    assert roc_auc_score(TRUTH, model.predict_proba(table)[:, 1]) > 0.9


def test_groups_stay_in_one_fold_and_are_routed():
    groups, Spy.met = np.arange(2000) // 100, []
    table = np.column_stack([groups, X])
    with sklearn.config_context(enable_metadata_routing=True):
        learner = Spy().set_fit_request(tag=True, kind=True)
        params = {"groups": groups, "tag": groups, "kind": str(np.ndarray)}
        model = RRClassifier(learner, design=DESIGN, max_rounds=1, random_state=0)
        cv = KFold(2, shuffle=True, random_state=0)
        cross_validate(model, table, Y, params=params, cv=cv, error_score="raise")
    assert {len(met) for met in Spy.met} == {10, 15, 20}
    with pytest.raises(ValueError, match="ignores groups"):
        model.set_params(cv=KFold(3)).fit(table, Y, groups=groups)


def test_seeds_reach_the_learner():
    def runs(random_state, before=lambda: None):
        forest = ensemble.RandomForestClassifier(3, min_samples_leaf=50)
        model = RRClassifier(forest, design=DESIGN, random_state=random_state)
        return [(before(), model.fit(X, Y).feature_importances_)[1] for _ in range(2)]

    assert_allclose(*runs(0))
    assert_allclose(*runs(None, lambda: np.random.seed(0)))  # noqa: NPY002
    assert runs(0)[0].argmax() == 1


@pytest.mark.parametrize("name", [n for n in CASES if hasattr(CASES[n].estimator, "predict_proba")])
def test_every_classifier_has_log_probabilities(name):
    model, X = CASES[name].fit(), CASES[name].X
    assert_allclose(np.exp(model.predict_log_proba(X)), model.predict_proba(X))


@pytest.mark.parametrize("form", [pl.DataFrame, pa.table])
def test_other_frames_keep_their_names_and_orders(form):
    table, frame = form({"u": X[:, 0], "v": X[:, 1]}), pd.DataFrame({"u": X[:, 0], "v": X[:, 1]})
    model = RRLogisticRegression(DESIGN).fit(table, Y)
    effects = (inference.marginal_effects(model, t, variables=["v"]) for t in (table, frame))
    pd.testing.assert_frame_equal(*effects)
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(table.select(["v", "u"]))
    levels = ["low", "mid", "high"]
    y = pd.Series(pd.Categorical.from_codes(Y + TRUTH, levels, ordered=True))
    y = pa.array(y) if form is pa.table else pl.Series(y.tolist(), dtype=pl.Enum(levels))
    assert RROrdinalRegression().fit(table, y).categories_.tolist() == levels


def test_the_encoder_keeps_columns_sparse():
    table = np.column_stack([X, np.arange(2000) % 2])
    encoder = DesignEncoder(3, designs={0: Direct(), 1: DESIGN})
    found = encoder.fit_transform(sparse.csr_matrix(table))
    assert_allclose(found.toarray(), encoder.fit_transform(table))
