"""NPY, NPZ and Parquet: formats whose columns already have types."""

import math
import zipfile
from collections.abc import Iterable, Sequence
from tokenize import TokenError
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._limits import check_bytes, check_cells
from .._messages import RecordingError, Remarks, quoted
from .._options import ReadOptions
from ..cells.names import heads_an_axis
from ..cells.numbers import Notation
from ..cells.table import CellTable, TableBuilder
from .source import choose_table


def read_npy(file: IO[bytes], options: ReadOptions, remarks: Remarks) -> CellTable:
    array = _load(file)
    remarks.note(f"A NumPy array of shape {array.shape}.")
    return _from_array(array, {}, options, remarks)


def read_npz(file: IO[bytes], options: ReadOptions, remarks: Remarks) -> CellTable:
    """Read the one table in an archive, with its ids and times if they lie beside it."""
    arrays, refusals = {}, {}
    with zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                try:
                    arrays[name.removesuffix(".npy")] = _load(member)
                except RecordingError as error:
                    refusals[name.removesuffix(".npy")] = error
    if refusals and not any(array.ndim > 1 for array in arrays.values()):
        raise next(iter(refusals.values()))
    for name, refusal in refusals.items():
        remarks.warn(f"The array {quoted(name)} was not read: {refusal}.")
    vectors = {name: array for name, array in arrays.items() if array.ndim == 1 and not array.dtype.names}
    tables = [name for name, array in arrays.items() if array.ndim and name not in vectors]
    wanted = options.get("table")
    if wanted is None and not tables and len({len(vector) for vector in vectors.values()}) == 1:
        remarks.note("A NumPy archive with an array a column.")
        frame = pd.DataFrame({name: _native(vector) for name, vector in vectors.items()})
        return _from_frames([frame], list(vectors), options, remarks)
    name = choose_table(tables if tables and wanted is None else list(arrays), wanted, "array")
    remarks.note(f"The array {quoted(name)} of shape {arrays[name].shape} in a NumPy archive.")
    vectors.pop(name, None)
    return _from_array(arrays[name], vectors, options, remarks)


def read_parquet(file: IO[bytes], options: ReadOptions, remarks: Remarks) -> CellTable:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise RecordingError('Parquet needs pyarrow: install it, or the extra "parquet"') from None
    remarks.note("A Parquet file.")
    try:
        parquet = pq.ParquetFile(file)
        about, names = parquet.metadata, parquet.schema_arrow.names
        check_cells(about.num_rows, about.num_columns)
        check_bytes(sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups)))
        # Without pandas' metadata, a stored index stays a column.
        batches = parquet.iter_batches(batch_size=1 + 2_000_000 // max(len(names), 1))
        return _from_frames((b.to_pandas(ignore_metadata=True) for b in batches), names, options, remarks)
    except pa.ArrowException as error:
        raise RecordingError(f"the Parquet file is damaged ({error}); export it again") from error


def _load(file: IO[bytes]) -> NDArray[Any]:
    """An array, once its header shows that it is within the limits."""
    try:
        file.seek(0)
        old = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise RecordingError("it holds Python objects, which could run code; save numbers or str")
        check_bytes(math.prod(shape) * dtype.itemsize)
        check_cells(math.prod(shape), 1)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
    except RecordingError:
        raise
    except (ValueError, SyntaxError, TypeError, TokenError) as error:
        raise RecordingError(f"the array is damaged ({error}); save it again") from error


def _native(array: NDArray[Any]) -> NDArray[Any]:
    if array.dtype.kind in "cV":
        raise RecordingError(f"its values are {array.dtype}; save real numbers")
    if array.dtype.kind == "S":
        return np.char.decode(array, "utf-8", "replace")
    return array.astype(np.uint8 if array.dtype.kind == "b" else array.dtype.newbyteorder("="), copy=False)


def _from_array(
    array: NDArray[Any], beside: dict[str, NDArray[Any]], options: ReadOptions, remarks: Remarks
) -> CellTable:
    if fields := array.dtype.names:
        if any(array[name].ndim != 1 for name in fields):
            raise RecordingError("its records have arrays in them; save an array of rounds × sensors")
        return _from_frames([pd.DataFrame({n: _native(array[n]) for n in fields})], fields, options, remarks)
    array = _as_matrix(_native(array), options)
    if options.get("layout") == "transposed":
        array, options["layout"] = array.T, "wide"
    rows, width = array.shape
    check_cells(rows, width)
    names = [""] * width
    frame = pd.DataFrame(array, copy=False)
    for name, vector in beside.items():
        is_axis = vector.dtype.kind == "M" or heads_an_axis(name) or name in ("t", "times")
        if len(vector) == rows and is_axis:
            frame = pd.concat([frame, pd.DataFrame({name: _native(vector)})], axis=1)
            names.append(name)
        elif len(vector) == width and (vector.dtype.kind in "SU" or name in ("ids", "sensors", "columns")):
            names[:width] = map(str, _native(vector).tolist())
    return _from_frames([frame], names, options, remarks)


def _as_matrix(array: NDArray[Any], options: ReadOptions) -> NDArray[Any]:
    """Rounds × sensors. Of rounds × sensors × measures, `--value-column` picks the measure."""
    if array.ndim == 3:
        measure = str(options.pop("value_column", None) or (1 if array.shape[2] == 1 else ""))
        if not measure.isdecimal() or not 1 <= int(measure) <= array.shape[2]:
            raise RecordingError(
                f"the array has shape {array.shape}; if that is rounds × sensors × measures, "
                f"choose a measure with --value-column, from 1 to {array.shape[2]}"
            )
        return array[:, :, int(measure) - 1]
    if array.ndim not in (1, 2):
        raise RecordingError(f"the array has shape {array.shape}; save one of rounds × sensors")
    return array if array.ndim == 2 else array[:, None]


def _from_frames(
    frames: Iterable[pd.DataFrame], names: Sequence[str], options: ReadOptions, remarks: Remarks
) -> CellTable:
    builder = TableBuilder(Notation(options, remarks), "row")
    for frame in frames:
        frame.columns = pd.RangeIndex(len(names))
        builder.add(frame, builder.rows + 1 + np.arange(len(frame)), frame.columns)
    return builder.finish(names)
