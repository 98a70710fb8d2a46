"""The bounds on what a service accepts.

The ranges of value and p keep every moment finite: the largest is a fourth power of a value times
a fourth power of 1/p, about 1e146.
"""

MAX_SENSORS = 4096
MAX_EIGEN_SENSORS = 2048  # for `psd` and precision matrices, whose time grows with the cube of the sensors
MAX_FITTED_SENSORS = 2048  # for the fitted model, which at twice as many takes minutes and over 3 GB a fit
MAX_METRIC_SENSORS = 5000  # that have gauges of their own in one scrape, over all networks
MAX_ID_LENGTH = 128
MAX_BATCH_CELLS = 4_096_000  # batch_size × sensors: a batch is folded as dense arrays
MAX_LATE_CELLS = 40_960_000  # late_rounds × sensors: the readings within that horizon are kept
MAX_LATE_BATCHES = 10_000
MAX_REQUEST_BYTES = 32 * 2**20
MAX_REQUEST_READINGS = 200_000
MAX_REQUEST_CELLS = 4_500_000  # values in a body, nulls included
MAX_VALUE = 1e30
MIN_P = 1e-6
MAX_ROUND = 10**15
CLOCK_SLACK_SECONDS = 1e-6  # so that rounding cannot put the very start of a round in the round before
FEW_ROUNDS = 30  # with fewer, even the size of an estimate's error is mostly noise
MAX_WAIT_SECONDS = 300
SIDE_STREAM_LENGTH = 1000  # of the history, and of the late and invalid entries that are kept
NETWORK_NAME = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"
