"""One small recording, and ways to write it down."""

import numpy as np
import pandas as pd

SENSORS = ["hall", "lab", "roof"]
VALUES = np.random.default_rng(7).normal([20, 5, 1500], [2, 4, 600], (60, 3)).round(2)
TIMES = pd.date_range("2024-01-30 13:00", periods=60, freq="h")
FRAME = pd.DataFrame(VALUES, columns=SENSORS)
TIMED = FRAME.set_index(TIMES.rename("time"))
LONG = TIMED.stack().rename_axis(["time", "sensor"]).rename("value").reset_index()


def rows(template="{a},{b},{c}", times=TIMES):
    """A line a round, from the readings a, b and c, the time t, its half, Unix time u, and the row k."""
    return "".join(
        template.format(a=a, b=b, c=c, t=t, u=int(t.timestamp()), k=k, n=k + 1, half="ap"[t.hour // 12])
        + "\n"
        for k, (t, (a, b, c)) in enumerate(zip(times, VALUES.tolist(), strict=True))
    )


def with_line(text, number, line):
    """The text with one line replaced; lines count from 1."""
    lines = text.split("\n")
    lines[number - 1] = line
    return "\n".join(lines)


def said(recording):
    return "\n".join(recording.notes + recording.warnings)


def assert_is_the_sample(recording, sensors=SENSORS):
    if sensors is not None:
        assert recording.sensors == sensors, said(recording)
    np.testing.assert_allclose(recording.values, VALUES, rtol=1e-12, err_msg=said(recording))
