"""The learnt model on its own, applied to rounds that it has not seen."""

import numpy as np
import pytest
from numpy.testing import assert_equal

from covnet.estimation.fitted import FieldParameters
from tests.estimation.fitted.sampling import field, fitted, sampled


@pytest.mark.parametrize("decay", [0, 0.9])
def test_stored_parameters_fill_in_later_rounds_with_a_calibrated_sd(decay):
    x = 1000 + field(700, 12, decay=decay) * np.logspace(-2, 2, 12)
    fit, later = fitted(x[:400], 0.4), x[400:]
    parameters = FieldParameters.from_arrays(fit.parameters.to_arrays())
    seen = sampled(later, 0.4, seed=2)[1] > 0
    value, sd = parameters.smooth(np.arange(400, 700), np.where(seen, later, np.nan))
    assert fit.temporal == bool(decay)
    assert_equal((value[seen], sd[seen]), (later[seen], 0))
    assert np.std(((value - later) / later.std(axis=0))[~seen]) < 0.6
    assert 0.9 < np.mean(np.abs(value - later)[~seen] < 1.96 * sd[~seen]) < 0.99


@pytest.mark.parametrize(
    ("rounds", "n", "message"), [([0, 1], 4, r"\(rounds, 3\)"), ([1, 1], 3, "must rise")]
)
def test_rounds_that_do_not_fit_are_refused(rounds, n, message):
    with pytest.raises(ValueError, match=message):
        fitted(field(20, 3)).parameters.smooth(np.array(rounds), np.zeros((2, n)))
