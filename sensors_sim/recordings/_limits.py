"""The bounds on what the reader accepts."""

from covnet.limits import MAX_SENSORS

from ._messages import RecordingError

MAX_BYTES = 512 * 2**20
MAX_CELLS = 100_000_000
MAX_COLUMNS = 100_000  # far above the limit on sensors, since a file may have a column a round
MAX_LINE = 8 * 2**20
MAX_CELL_LINES = 20  # that one quoted cell may span


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise RecordingError(f"unpacked, it is past the limit of {MAX_BYTES // 2**20} MiB; replay a part")


def check_cells(rows: int, columns: int, advice: str = "replay a part of the data") -> None:
    if columns > MAX_COLUMNS:
        raise RecordingError(f"{columns:,} columns are past the limit of {MAX_COLUMNS:,}; transpose it")
    if rows * columns > MAX_CELLS:
        raise RecordingError(
            f"{rows:,} rows of {columns:,} columns are past the limit of {MAX_CELLS:,} cells; {advice}"
        )


def check_sensors(count: int, advice: str) -> None:
    if count > MAX_SENSORS:
        raise RecordingError(f"{count:,} sensors are past the limit of {MAX_SENSORS:,}; {advice}")
