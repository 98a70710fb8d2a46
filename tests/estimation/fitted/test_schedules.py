"""The estimate and its error bars under each way of sampling."""

import numpy as np
import pytest

from covnet.estimation import FittedCovariance
from covnet.estimation.sampling import SAMPLINGS
from tests.estimation.fitted.sampling import error, field, scheduled


@pytest.mark.parametrize("decay", [0, 0.9])
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_the_error_bars_match_the_errors(sampling, decay):
    claimed, actual = [], []
    for seed in range(4):
        x = field(400, 10, decay=decay, rank=3, seed=seed)
        fit = scheduled(x, sampling, seed=seed)
        claimed.append(fit.standard_error)
        actual.append(np.abs(fit.covariance - np.cov(x.T, bias=True)))
        assert fit.relative_error == pytest.approx(
            np.linalg.norm(claimed[-1]) / np.linalg.norm(fit.covariance)
        )
    # They allow for real fields, which the model fits less well than this one, so here they are wide.
    assert 0.7 < np.linalg.norm(claimed) / np.linalg.norm(actual) < 2.5
    assert np.mean(np.array(actual) < 1.96 * np.array(claimed)) > 0.88


@pytest.mark.parametrize("decay", [0, 0.9])
def test_the_error_bars_count_gaps_that_p_does_not_explain(decay):
    claimed, actual = [], []
    for seed in range(4):
        x = field(400, 8, decay=decay, noise=0.7, seed=seed)
        silent = (np.arange(400) % 5 > 0)[:, None] & (np.arange(8) < 2)
        model = FittedCovariance().fit(np.where(silent, np.nan, x), p=1)
        claimed.append(model.standard_error_[:2])
        actual.append(np.abs(model.covariance_ - np.cov(x.T, bias=True))[:2])
        assert not model.standard_error_[2:, 2:].any()
    assert 0.7 < np.linalg.norm(claimed) / np.linalg.norm(actual) < 3
    assert np.mean(np.array(actual) < 1.96 * np.array(claimed)) > 0.88


@pytest.mark.parametrize("decay", [0, 0.5])
def test_the_error_bars_allow_for_timers_that_never_meet(decay):
    x, phases = field(900, 9, decay=decay), np.arange(9) % 3
    model = FittedCovariance().fit(np.where(np.arange(900)[:, None] % 3 == phases, x, np.nan), p=1)
    covered = np.abs(model.covariance_ - np.cov(x.T, bias=True)) < 1.96 * model.standard_error_
    assert covered[phases[:, None] != phases].mean() > 0.88


def test_sampling_together_is_as_good_as_a_timer_on_a_field_without_memory():
    x = field(1600, 20, rank=20)
    timer = np.mean([error(np.cov(x[phase::4].T, bias=True), x) for phase in range(4)])
    assert error(scheduled(x, "together").covariance, x) < 1.15 * timer


@pytest.mark.parametrize(("period", "p"), [(4, 0.25), (4.03, 0.25), (8, 0.125)])
def test_a_cycle_that_the_schedule_keeps_step_with_is_found(period, p):
    waves = np.sin(2 * np.pi / period * np.arange(1600)[:, None] + np.linspace(0, 2, 6))
    fit = scheduled(x := 3 * waves + field(1600, 6, decay=0.95, rank=1), "staggered", p)
    assert fit.parameters.scaling.cycles.periods[0] == pytest.approx(period, abs=1e-3)
    assert error(fit.covariance, x) < 0.15  # a timer's is about 1
