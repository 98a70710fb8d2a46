import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from covnet.estimation import RunningCovariance
from tests.estimation.oracles import by_definition, correlated


@pytest.fixture
def x():
    return correlated(np.random.default_rng(0), 2500, 3)[0] + 5


def test_a_complete_array_gives_numpys_figures(x):
    model, expected = RunningCovariance().fit(x), np.cov(x.T, bias=True)
    assert_allclose(model.location_, x.mean(axis=0))
    assert_allclose(model.covariance_, expected)
    assert_allclose(model.precision_, np.linalg.inv(expected), rtol=0.05)
    assert (model.n_features_in_, model.n_samples_seen_) == (3, 2500)


@pytest.mark.parametrize("estimator", ["normalized", "unbiased"])
def test_partial_fits_with_their_own_p_add_up(x, estimator):
    p = np.repeat([[0.3, 0.5, 1], [0.9, 0.2, 0.4]], 1250, axis=0)
    seen = np.random.default_rng(1).random(x.shape) < p
    gappy, model = np.where(seen, x, np.nan), RunningCovariance(estimator=estimator)
    early = model.partial_fit(gappy[:1250], p=p[0]).precision_
    model.partial_fit(gappy[1250:], p=p[1250:])
    assert_allclose(model.covariance_, by_definition(x, seen / p)[estimator])
    assert not np.allclose(model.precision_, early)


def test_fit_starts_afresh(x):
    model = RunningCovariance().fit(pd.DataFrame(x)).fit(x[:50, :2])
    assert_allclose(model.covariance_, np.cov(x[:50, :2].T, bias=True))
    assert not hasattr(model, "feature_names_in_")


def test_a_half_life_acts_within_one_call(x):
    x[2000:] *= 10
    model = RunningCovariance(half_life=50).fit(x - x.mean(axis=0))
    assert model.covariance_.trace() > 0.7 * x[2000:].var(axis=0).sum()


def test_missing_values_of_pandas_and_of_masked_arrays_are_gaps():
    frame = pd.DataFrame({"a": pd.array([1, None, 5], dtype="Int64"), "b": [2.0, 0.0, None]})
    masked = np.ma.masked_equal([[1, 2], [-9, 0], [5, -9]], -9)
    for given in (frame, masked):
        assert_allclose(RunningCovariance().fit(given).covariance_, [[4, 0], [0, 1]])


def test_columns_in_another_order_are_refused(x):
    frame = pd.DataFrame(x, columns=["a", "b", "c"])
    model = RunningCovariance().fit(frame)
    with pytest.raises(ValueError, match="columns differ"):
        model.partial_fit(frame[["b", "a", "c"]])
    assert list(model.feature_names_in_) == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("rows", "p", "cause"),
    [
        ([[1, 2]], 1, "2 columns, not 3"),
        ([1, 2, 3], 1, "a row a round"),
        ([[1, 2, np.inf]], 1, "within ±"),
        ([[1, 2, "hot"]], 1, "real numbers"),
        (pd.DataFrame({"t": pd.to_datetime(["2024-01-01"]), "a": 1, "b": 2}), 1, "real numbers"),
        ([[1, 2, 3]], 0, "p must be from"),
        ([[1, 2, 3]], [0.5, 0.5], "p must be a number"),
    ],
)
def test_bad_input_is_named_and_loses_nothing(x, rows, p, cause):
    model = RunningCovariance().fit(x)
    with pytest.raises(ValueError, match=cause):
        model.partial_fit(rows, p=p)
    assert_allclose(model.covariance_, np.cov(x.T, bias=True))


def test_results_before_a_fit_say_what_to_call():
    with pytest.raises(AttributeError, match="call fit"):
        _ = RunningCovariance().covariance_


def test_options_can_be_read_changed_and_pickled(x):
    model = RunningCovariance(half_life=9).set_params(mean="zero").fit(x)
    assert model.get_params() == {
        "estimator": "normalized",
        "mean": "zero",
        "half_life": 9,
        "sampling": "independent",
    }
    assert_allclose(pickle.loads(pickle.dumps(model)).covariance_, model.covariance_)
    with pytest.raises(ValueError, match="no option 'alpha'"):
        model.set_params(alpha=1)


def test_the_manuals_examples_run(capsys):
    page = (Path(__file__).parents[2] / "docs/library.md").read_text(encoding="utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    assert "rounds_needed=" in capsys.readouterr().out
