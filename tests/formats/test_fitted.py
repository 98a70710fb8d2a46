"""A fitted model that a release stored opens, gives the estimate that it gave, and carries on."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from covnet.estimation.fitted import FieldModel, Fit
from tests.formats.fitted import FROZEN, HALF_LIFE, ROUNDS, fold


@pytest.mark.parametrize("sample", ["fitted-1", "fitted-2"])
def test_a_stored_model_and_its_fit_open(sample):
    with np.load(Path(__file__).with_name(f"{sample}.npz")) as file:
        stored, shown = (
            {k.split("/")[1]: file[k] for k in file if k.startswith(p)} for p in ("model/", "fit/")
        )
    then, model = Fit.from_arrays(shown), FieldModel.from_arrays(stored)
    assert_equal({name: then.to_arrays()[name] for name in shown} | {"format": shown["format"]}, shown)
    now = model.fit()
    assert (now.rounds, now.first_round, now.last_round, now.fallback) == (FROZEN, 5000, 5899, None)
    assert_allclose(now.covariance, then.covariance, rtol=0.05)
    expected = fold(FieldModel(4, half_life=HALF_LIFE), ROUNDS).fit().covariance
    assert_allclose(fold(model, ROUNDS).fit().covariance, expected, rtol=0.05)
