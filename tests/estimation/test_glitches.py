"""The glitch screen: what it must find, what it must leave alone, and its state."""

import numpy as np
import pytest

from covnet.estimation import solve_plan
from covnet.estimation.glitches import Evidence, GlitchScreen, screen_recording


def rooms(rounds=1200, n=8, seed=0):
    """Thermometers with a common cycle."""
    rng = np.random.default_rng(seed)
    cycle = 1.5 * np.sin(np.arange(rounds) / 9)[:, None]
    return 20 + rng.normal(0, 0.5, n) + cycle + rng.normal(0, 0.4, (rounds, n))


def draw(shape, p, seed=1):
    return (np.random.default_rng(seed).random(shape) < p) / p


def run(values, weights=None, batch=100, screen=None, first=0):
    weights = np.ones_like(values) if weights is None else weights
    screen = screen or GlitchScreen(values.shape[1])
    values = values * (weights > 0)
    starts = range(0, len(values), batch)
    marks = [screen.screen(first + t, values[t : t + batch], weights[t : t + batch]) for t in starts]
    return np.vstack(marks), screen


def found(screen):
    return [i for i, evidence in enumerate(screen.evidence()) if evidence != Evidence()]


def same_state(one, other):
    np.testing.assert_equal(one.to_arrays(), other.to_arrays())


@pytest.mark.parametrize("glitch", [-127, 85, 65535, -1e30])
@pytest.mark.parametrize(("batch", "round"), [(1, 90), (100, 0), (100, 99), (100, 250), (400, 170)])
@pytest.mark.parametrize("n", [1, 6])
def test_a_glitch_is_marked_wherever_it_falls(glitch, batch, round, n):
    values = rooms(120 if batch == 1 else 400, n)
    values[round, 0] = glitch
    marks, screen = run(values, batch=batch)
    assert np.argwhere(marks).tolist() == [[round, 0]]
    outlier = screen.evidence()[0].outlier
    assert (outlier.count, outlier.round, outlier.value) == (1, round, glitch)
    assert 15 < outlier.low < 20 < outlier.high < 25
    assert found(screen) == [0]


@pytest.mark.parametrize("round", [0, 9, 19])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_sensor_that_usually_agrees_exposes_a_glitch_among_few_readings(round, sign):
    rng = np.random.default_rng(5)
    values = 20 + rng.normal(size=(20, 1)) * [1, sign] + rng.normal(0, 0.1, (20, 2))
    values[round, 0] = 45
    assert np.argwhere(run(values)[0]).tolist() == [[round, 0]]
    assert not run(np.c_[values[:, 0], rng.normal(20, 1, 20)])[0].any()  # an unrelated one proves nothing
    values[round, 1] = 20 + 25 * sign
    assert not run(values)[0].any()


def test_a_glitch_too_early_to_judge_is_reported_afterwards():
    values = rooms(40, 2)
    values[0, 1] = 900
    marks, screen = run(values, batch=1)
    assert not marks.any()
    assert screen.evidence()[1].outlier.round == 0


@pytest.mark.parametrize("p", [0.02, 0.25, 1])
def test_frequent_glitches_on_many_sensors_do_not_hide_one_another(p):
    values = rooms(int(300 / p), 5)
    weights, rng = draw(values.shape, p), np.random.default_rng(2)
    bad = (rng.random(values.shape) < 0.04) & (weights > 0)
    values[bad] = rng.choice([-500.0, 3000.0], bad.sum())
    marks, _ = run(values, weights, batch=int(100 / p))
    assert not marks[~bad].any()
    assert marks[bad].mean() > 0.9  # glitches in one round can pass for a shared event


def test_an_error_code_is_a_glitch_on_a_constant_sensor_and_on_a_whole_bus():
    values = rooms(300, 4)
    values[:, 0] = 20
    values[150] = -127
    marks, _ = run(values)
    assert np.argwhere(marks).tolist() == [[150, i] for i in range(4)]


def test_a_barometer_does_not_excuse_a_thermometer():
    values = rooms(300, 6)
    values[:, 3:] *= 50
    values[150, 0] = 1000
    assert np.argwhere(run(values)[0]).tolist() == [[150, 0]]


@pytest.mark.parametrize(("p", "length", "sharing"), [(1, 1, 3), (1, 6, 3), (0.3, 10, 6), (0.3, 700, 4)])
def test_an_event_is_real_if_several_sensors_share_it(p, length, sharing):
    values, weights = rooms(n=12), draw((1200, 12), p)
    alone = values.copy()
    values[500 : 500 + length, :sharing] += np.linspace(40, 60, sharing)
    marks, screen = run(values, weights)
    assert not marks.any()
    assert found(screen) == []
    alone[500 : 500 + length, 0] += 40
    assert found(run(alone, weights)[1]) == [0]


def test_a_rarely_read_sensor_shares_a_jump_that_the_others_made_long_ago():
    values = rooms(2000, 4)
    values[1200:] += 50
    assert found(run(values, draw(values.shape, np.array([0.03, 1, 1, 1])))[1]) == []


SHAPE = (2000, 10)
SCALES = np.geomspace(0.1, 100, 10)
CLEAN = {
    "normal": lambda rng: rng.normal(size=SHAPE),
    "student": lambda rng: rng.standard_t(3, SHAPE) * SCALES,
    "lognormal": lambda rng: rng.lognormal(size=SHAPE) * SCALES,
    "rain": lambda rng: (rng.gamma(0.5, 20, SHAPE) * (rng.random(SHAPE) < 0.08)).round() / 5,
    "counts": lambda rng: rng.poisson(SCALES / 10, SHAPE) * 1.0,
    "trend": lambda rng: np.arange(2000)[:, None] * SCALES + rng.normal(size=SHAPE),
    "walk": lambda rng: rng.normal(size=SHAPE).cumsum(axis=0),
    "quantised": lambda rng: (20 + 0.03 * rng.normal(size=SHAPE).cumsum(axis=0)).round(),
    "switch": lambda rng: (rng.random(SHAPE) < 0.004).cumsum(axis=0) % 2 * np.geomspace(1, 3000, 10),
    "saturated": lambda rng: (rng.normal(np.linspace(200, 700, 10), 200, SHAPE)).clip(0, 255).round(),
}


@pytest.mark.parametrize("kind", CLEAN)
@pytest.mark.parametrize("p", [0.25, 1])
def test_clean_readings_are_left_alone(kind, p):
    values = CLEAN[kind](np.random.default_rng(3))
    marks, screen = run(values, draw(SHAPE, p))
    assert not marks.any()
    assert found(screen) == []
    running = np.append(values.var(axis=0)[1:], np.nan)
    assert screen.variances(running).tobytes() == running.tobytes()


@pytest.mark.parametrize(("n", "batch", "p"), [(1, 300, 1), (2, 100, 1), (30, 300, 1), (2, 400, 0.5)])
def test_a_machine_that_keeps_switching_on_is_left_alone(n, batch, p):
    rng = np.random.default_rng(0)
    on = (np.arange(1200)[:, None] + rng.integers(0, 40, n)) % 40 < 8
    values = np.where(on, 120, 2) + rng.normal(0, 0.5, on.shape)
    values[700, 0] = 65535
    weights = draw(on.shape, p)
    weights[700, 0] = 1 / p
    marks, screen = run(values, weights, batch)
    assert np.argwhere(marks).tolist() == [[700, 0]]
    assert found(screen) == [0]


@pytest.mark.parametrize("fault", ["at random", "one value", "beside twins"])
def test_frequent_wrong_readings_do_not_pass_for_a_second_state(fault):
    values = rooms(300, 4 if fault == "beside twins" else 1)
    wrong = np.random.default_rng(0).random(300) < 0.15 if fault == "at random" else np.arange(300) % 40 > 33
    values[wrong, 0] = 85 if fault == "one value" else values[wrong, 0] + 100
    marks, screen = run(values, batch=300)
    assert marks[:, 0].tolist() == wrong.tolist()
    assert found(screen) == [0]


@pytest.mark.parametrize(("batch", "round"), [(1, 150), (100, 50), (100, 295), (600, 250)])
def test_a_change_to_fahrenheit_is_a_shift_and_not_a_run_of_outliers(batch, round):
    values = rooms(round + 150, 4)
    values[round:, 1] = values[round:, 1] * 1.8 + 32
    marks, screen = run(values, batch=batch)
    assert marks.sum() < 12
    assert found(screen) == [1]
    evidence = screen.evidence()[1]
    assert evidence.outlier is None
    assert evidence.shifted.round == round
    assert evidence.shifted.level_before == pytest.approx(20, abs=2)
    assert evidence.shifted.level_after == pytest.approx(68, abs=4)


@pytest.mark.parametrize("factor", [1e-3, 0.05, 20, 1e3, 1e28])
def test_a_change_of_scale_is_a_shift_and_leaves_the_plan_alone(factor):
    values = np.random.default_rng(4).normal(size=(1500, 6))
    values[700:, 2] *= factor
    marks, screen = run(values, draw(values.shape, 0.4))
    shift = screen.evidence()[2].shifted
    assert shift.round == pytest.approx(700, abs=15)
    assert 0.4 < shift.spread_after / shift.spread_before / factor < 2.5
    assert not marks[900:].any()
    assert solve_plan(screen.variances(values.var(axis=0)), 1.5)[2] < 0.3


def test_glitches_are_still_found_after_a_shift():
    values = rooms(900, 3)
    values[300:, 0] += 1000
    values[700, 0] = 900
    marks, screen = run(values)
    assert np.argwhere(marks).tolist() == [[700, 0]]
    assert screen.evidence()[0].shifted.round == 300


def test_the_plan_gets_the_variance_without_the_glitch():
    values = rooms(1000, 3) + 1e6
    sound = np.delete(values[:, 1], 30).var()
    values[30, 1] = 1e30
    running = values.var(axis=0)
    planned = run(values)[1].variances(running)
    assert planned[1] == pytest.approx(sound, rel=1e-8)
    assert planned[[0, 2]].tolist() == running[[0, 2]].tolist()


@pytest.mark.parametrize("p", [0.3, 1])
@pytest.mark.parametrize("circle", [360, 2 * np.pi])
def test_a_direction_wraps_and_is_called_nothing_else(p, circle):
    values = rooms(900, 3)
    heading = np.linspace(40, -40, 900) + np.random.default_rng(5).normal(0, 4, 900)
    values[:, 0] = heading % 360 * circle / 360
    weights = draw(values.shape, p)
    screen = run(values, weights)[1]
    assert screen.evidence() == [Evidence(wraps=circle), Evidence(), Evidence()]
    values[850, 0], weights[850, 0] = 9000, 1
    evidence = run(values, weights)[1].evidence()[0]
    assert (evidence.wraps, evidence.outlier.count) == (circle, 1)


def test_late_readings_are_judged_but_not_learned_from():
    values = rooms(400, 3)
    screen, untouched = run(values)[1], run(values)[1]
    late, weights = rooms(5, 3, seed=0), np.ones((5, 3))
    assert not screen.judge(late, weights).any()
    same_state(screen, untouched)
    late[3, 2] = 400
    assert np.argwhere(screen.judge(late, weights, rounds=[7, 8, 9, 50, 51])).tolist() == [[3, 2]]
    outlier = screen.evidence()[2].outlier
    assert (outlier.count, outlier.round, outlier.value) == (1, 50, 400)
    assert screen.variances([1, 1, 1e4])[2] == pytest.approx(values[:, 2].var())


def test_a_stored_screen_goes_on_bit_for_bit():
    values = rooms(900, 4)
    values[[100, 440], 0], values[445:, 1] = 500, values[445:, 1] * 100
    weights = draw(values.shape, 0.6)
    screen = run(values[:450], weights[:450], batch=50)[1]
    copy = GlitchScreen.from_arrays(screen.to_arrays())
    marks = [run(values[450:], weights[450:], 50, each, first=450)[0] for each in (screen, copy)]
    np.testing.assert_array_equal(*marks)
    same_state(screen, copy)
    assert sum(array.nbytes for array in copy.to_arrays().values()) < 4 * 1500
    with pytest.raises(ValueError, match="format"):
        GlitchScreen.from_arrays(copy.to_arrays() | {"format": np.array(99)})


def test_sensors_can_be_added_and_reset():
    values = rooms(600, 3)
    values[50, :2], values[500, 2] = [900, 20], -900
    screen = run(values[:300, :2])[1]
    screen.add_sensors(1)
    run(values[300:], screen=screen, first=300)
    assert found(screen) == [0, 2]
    screen.reset_sensors([0])
    assert found(screen) == [2]
    screen.reset_sensors([1, 2])
    same_state(screen, GlitchScreen(3))


def test_a_whole_recording_with_gaps():
    values = rooms(3000, 4)
    values[draw(values.shape, 0.2) > 0] = values[:, 3] = np.nan
    values[2000, 1] = -9999
    marks, evidence = screen_recording(values)
    assert np.argwhere(marks).tolist() == [[2000, 1]]
    assert [bool(each.outlier) for each in evidence] == [False, True, False, False]


def test_batches_without_readings_and_bad_input():
    screen = GlitchScreen(2)
    assert not screen.screen(0, np.zeros((3, 2)), np.zeros((3, 2))).any()
    with pytest.raises(ValueError, match=r"shape \(rounds, 2\)"):
        screen.screen(3, np.zeros((3, 1)), np.ones((3, 1)))
    with pytest.raises(ValueError, match="finite"):
        screen.screen(3, [[np.inf, 0]], [[1, 1]])
    same_state(screen, GlitchScreen(2))


def test_glitches_on_both_sides_of_a_shift_in_one_batch():
    values = rooms(300, 3)
    values[130:, 0] += 50
    values[[110, 170], 0] = 9000
    marks, screen = run(values)
    assert np.argwhere(marks).tolist() == [[110, 0], [170, 0]]
    assert (screen.evidence()[0].outlier.count, screen.evidence()[0].shifted.round) == (2, 130)


@pytest.mark.parametrize("seed", range(30))
def test_any_readings_give_usable_variances_and_nothing_is_marked_for_ever(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 6)
    screen, first = GlitchScreen(n), 0

    def stretch(rounds):
        level, spread = rng.choice([0, 0, 1e-30, 1, -300, 1e29], (2, n))
        values = level + spread * rng.normal(size=(rounds, n))
        return values.round() if rng.random() < 0.3 else values

    for rounds in rng.choice([1, 3, 14, 40, 300], 12):
        values, weights = stretch(rounds), draw((rounds, n), rng.choice([0.1, 1]), seed)
        assert not screen.judge(stretch(rounds), weights)[weights == 0].any()
        assert not screen.screen(first, values, weights)[weights == 0].any()
        assert not (screen.variances(np.ones(n)) < 0).any()
        assert not np.isinf(screen.variances(np.ones(n))).any()
        first += rounds
    assert not run(stretch(200), batch=10, screen=screen, first=first)[0][100:].any()


def test_many_similar_sensors_show_where_a_heavy_tail_ends():
    speeds = 65 - np.random.default_rng(6).lognormal(1, 1.5, (100, 40)).clip(0, np.linspace(45, 62, 40))
    speeds[60, 0] = 400
    assert not run(speeds[:, :1])[0].any()
    assert np.argwhere(run(speeds)[0]).tolist() == [[60, 0]]
