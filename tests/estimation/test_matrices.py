import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from covnet.estimation import correlation, effective_rank, nearest_psd, precision
from tests.estimation.oracles import closed_loop, correlated, folded


def noisy(rounds, n=30):
    rng = np.random.default_rng(0)
    x, truth = correlated(rng, rounds, n)
    return closed_loop(x, n / 4, rng)[0], truth


def inverse(estimate):
    return precision(estimate.covariance(), standard_error=estimate.standard_error(), rounds=estimate.rounds)


def test_an_indefinite_estimate_is_repaired_and_keeps_its_variances():
    rounds = np.array([[1, 1, nan], [nan, 1, 1], [1, nan, -1]])
    plain = folded(np.vstack([rounds, -rounds])).estimate().covariance()
    matrix, repaired = nearest_psd(plain)
    assert np.linalg.eigvalsh(plain)[0] == pytest.approx(-1)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12
    assert repaired
    assert_array_equal(matrix.diagonal(), plain.diagonal())


def test_the_repair_is_the_nearest_correlation_matrix():
    # Higham's example of 2002, in other units.
    unit = np.outer([1, 1e6, 1e-3], [1, 1e6, 1e-3])
    matrix, _ = nearest_psd(np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]]) * unit)
    assert_allclose((matrix / unit)[0], [1, 0.7607, 0.1573], atol=1e-4)


def test_the_repair_brings_a_noisy_estimate_closer_to_the_truth():
    estimate, truth = noisy(500)
    plain = np.nan_to_num(estimate.covariance())
    assert np.linalg.norm(nearest_psd(plain)[0] - truth) < 0.9 * np.linalg.norm(plain - truth)


def test_a_valid_matrix_is_left_alone_even_if_singular():
    covariance = np.cov(np.random.default_rng(0).standard_normal((8, 4)))
    matrix, repaired = nearest_psd(covariance)
    assert not repaired
    assert_array_equal(matrix, covariance)


def test_a_pair_never_seen_is_filled_in_and_a_sensor_never_seen_is_not():
    matrix, repaired = nearest_psd([[1, nan, nan, nan], [nan, 4, nan, 0], [nan] * 4, [nan, 0, nan, 0]])
    assert repaired
    assert_array_equal(matrix, [[1, 0, nan, 0], [0, 4, nan, 0], [nan] * 4, [0, 0, nan, 0]])


@given(arrays(float, (5, 5), elements=st.floats(-1e3, 1e3).map(lambda x: round(x, 6)) | st.just(nan)))
def test_any_symmetric_matrix_gives_usable_ones(entries):
    covariance = entries + entries.T
    np.fill_diagonal(covariance, np.abs(covariance.diagonal()))
    block = np.ix_(*[covariance.diagonal() > 0] * 2)
    assert not (np.abs(correlation(covariance)) > 1).any()
    unit = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))[block]
    assert (np.linalg.eigvalsh(nearest_psd(covariance)[0][block] / unit) > -1e-9).all()
    matrix, shrinkage = precision(covariance)
    assert 0 <= shrinkage <= 1
    assert (np.linalg.eigvalsh(matrix[block] * unit) > 0).all()


def test_precision_inverts_the_shrunk_covariance():
    estimate, _ = noisy(1000)
    (matrix, shrinkage), (valid, _) = inverse(estimate), nearest_psd(estimate.covariance())
    shrunk = (1 - shrinkage) * valid + shrinkage * np.diag(valid.diagonal())
    assert_allclose(matrix @ shrunk, np.eye(30), atol=1e-9)


def test_more_rounds_bring_less_shrinkage_and_a_truer_precision():
    shrinkages, errors = [], []
    for rounds in (300, 3000, 30_000):
        estimate, truth = noisy(rounds, 10)
        matrix, shrinkage = inverse(estimate)
        shrinkages.append(shrinkage)
        errors.append(np.linalg.norm(matrix @ truth - np.eye(10)))
    assert 1 > shrinkages[0] > shrinkages[1] > shrinkages[2]
    assert errors[0] > errors[1] > errors[2]


def test_twin_sensors_still_give_a_well_conditioned_precision():
    matrix, shrinkage = precision(np.ones((4, 4)))
    assert np.linalg.cond(matrix) == pytest.approx(1e4, rel=0.01)
    assert shrinkage < 1e-3


@pytest.mark.parametrize("function", [correlation, effective_rank, nearest_psd, precision])
@pytest.mark.parametrize("matrix", [[1, 2], [[1, 2]], [[np.inf]], [[-1]], [[1, 0.5], [0, 1]]])
def test_what_cannot_be_a_covariance_is_refused(function, matrix):
    with pytest.raises(ValueError, match="a covariance"):
        function(matrix)


@pytest.mark.parametrize("option", [{"standard_error": [0.1, 0.1]}, {"rounds": -1}, {"rounds": np.nan}])
def test_a_bad_option_of_precision_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        precision(np.eye(2), **option)
