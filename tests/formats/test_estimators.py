"""The running estimators' stored arrays open in every format that was released, and go on folding."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from covnet.estimation import Estimate, Moments, advise
from tests.formats.estimators import OPTIONS, fold


@pytest.fixture(scope="module", params=["estimators-1", "estimators-2"])
def kept(request):
    with np.load(Path(__file__).with_name(f"{request.param}.npz")) as arrays:
        return dict(arrays)


def part(kept, prefix):
    return {key.removeprefix(prefix): array for key, array in kept.items() if key.startswith(prefix)}


@pytest.mark.parametrize("case", OPTIONS)
def test_a_stored_estimate_shows_what_it_showed(kept, case):
    opened, shown = Estimate.from_arrays(part(kept, f"{case}.estimate.")), part(kept, f"{case}.shown.")
    for estimate in (opened, Estimate.from_arrays(opened.to_arrays())):
        assert_array_equal(estimate.mean, shown["mean"])
        for estimator in ("normalized", "unbiased"):
            assert_array_equal(estimate.covariance(estimator), shown[estimator])
            assert_array_equal(estimate.standard_error(estimator), shown[f"{estimator}_error"])
        assert advise(estimate, 0.5, 0.05).budget_needed > 0


@pytest.mark.parametrize("case", OPTIONS)
def test_stored_moments_keep_their_figures_and_go_on_much_as_if_folded_today(kept, case):
    moments, shown = Moments.from_arrays(part(kept, f"{case}.moments.")), part(kept, f"{case}.shown.")
    estimate = moments.estimate()
    assert (estimate.rounds, estimate.batches) == (600, 6)
    assert_array_equal(estimate.mean, shown["mean"])
    assert_allclose(estimate.covariance().diagonal(), shown["normalized"].diagonal(), rtol=1e-14)
    assert_allclose(estimate.covariance("unbiased"), shown["unbiased"], rtol=1e-12)

    today = Moments(len(estimate.mean), **OPTIONS[case])
    fold(today, kept, case, range(0, 1200, 100))
    fold(moments, kept, case, range(600, 1200, 100))
    assert_allclose(moments.estimate().covariance("unbiased"), today.estimate().covariance("unbiased"))
    assert_allclose(moments.estimate().covariance(), today.estimate().covariance(), rtol=0.05)
    assert_allclose(moments.estimate().standard_error(), today.estimate().standard_error(), rtol=0.25)
