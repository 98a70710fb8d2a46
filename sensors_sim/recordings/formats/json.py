"""JSON Lines, and whole JSON documents that hold a table."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import orjson
import pandas as pd

from .._limits import check_cells
from .._messages import RecordingError, Remarks, listed, quoted
from .._options import ReadOptions
from ..cells.dates import is_time
from ..cells.numbers import Notation
from ..cells.table import CellTable, TableBuilder

_START = re.compile(r'\{\s*(?:["\'}]|$)|\[\s*(?:[\[{]|$)|\[[^\]]*,[^\]]*\],?$')
_UNIX_TIME = re.compile(r"1\d{9}(?:\d{3})*(?:\.\d+)?")
_NESTED = {dict, list}
_BATCH = 20_000

_Batches = Iterator[tuple[list[int], list[Any]]]  # records, and the line or number of each


def is_json(lines: list[str]) -> bool:
    first = next((line.strip() for line in lines if _has_content(line)), "")
    return _START.match(first) is not None


def read_json(blocks: Iterator[tuple[int, list[str]]], options: ReadOptions, remarks: Remarks) -> CellTable:
    """Read a record a line if the first line is a record, and else one document."""
    first, lines = next(blocks)
    content = [line for line in lines if _has_content(line)]
    blocks = chain([(first, lines)], blocks)
    by_line = len(content) > 1 and content[0].rstrip(", \t")[-1] in "]}"
    remarks.note("JSON Lines." if by_line else "A JSON document.")
    builder = TableBuilder(Notation(options, remarks), "line" if by_line else "record")
    try:
        for numbers, records in _lines(blocks, remarks) if by_line else _document(blocks, remarks):
            if any(type(item) is not dict or _NESTED & set(map(type, item.values())) for item in records):
                rows = [(n, row) for n, item in zip(numbers, records, strict=True) for row in _explode(item)]
                numbers, records = [n for n, _ in rows], [dict(_flatten(row, "")) for _, row in rows]
            check_cells(len(records), len(set().union(*records)))
            frame = pd.DataFrame(records)
            builder.add(frame, np.array(numbers), set(frame.columns))
    except (RecursionError, OverflowError):
        raise RecordingError("its JSON nests too deeply or has a huge number; save flat records") from None
    return builder.finish(_short_names([str(key) for key in builder.pieces]))


def _has_content(line: str) -> bool:
    return line.lstrip()[:1] not in "/#`"


def _load(text: str) -> Any:
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        # Python writes NaN and Infinity, and people leave commas; strict JSON has neither.
        return json.loads(re.sub(r",(\s*[\]}]\s*)$", r"\1", text.rstrip(", \t")))


def _lines(blocks: Iterator[tuple[int, list[str]]], remarks: Remarks) -> _Batches:
    for first, lines in blocks:
        numbers, records = [], []
        for number, line in enumerate(lines, first):
            if not _has_content(line):
                continue
            try:
                records.append(_load(line))
                numbers.append(number)
            except ValueError as error:
                if number < first + len(lines) - 1:
                    cause = getattr(error, "msg", error)
                    raise RecordingError(
                        f"line {number} is not JSON ({cause}): {quoted(line)}; mend or remove it"
                    ) from None
                remarks.warn(f"The file seems cut off: line {number} is not whole, and was left out.")
        yield numbers, records


def _document(blocks: Iterator[tuple[int, list[str]]], remarks: Remarks) -> _Batches:
    text = "".join("\n".join(line if _has_content(line) else "" for line in lines) for _, lines in blocks)
    try:
        records = _records(_load(text), remarks)
    except ValueError as error:
        raise RecordingError(f"it is not valid JSON ({error}); mend that line") from None
    for start in range(0, len(records), _BATCH):
        batch = records[start : start + _BATCH]
        yield list(range(start + 1, start + 1 + len(batch))), batch


def _records(document: Any, remarks: Remarks) -> list[Any]:
    """The rows in a document: a list of records, pandas' orientations, or the largest table within."""
    if not isinstance(document, dict):
        return document if isinstance(document, list) else []
    if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
        rows, index = document["data"], document.get("index")
        keys = index if type(index) is list and len(index) == len(rows) else range(len(rows))
        return [{"index": k} | _as_dict(row, document["columns"]) for k, row in zip(keys, rows, strict=True)]
    parts = {key: part for key, part in document.items() if type(part) in _NESTED and part}
    flat = {
        k: p for k, p in parts.items() if not _NESTED & set(map(type, p.values() if type(p) is dict else p))
    }
    tables = {key: _records(part, remarks) for key, part in parts.items() if key not in flat}
    if columns := {key: part for key, part in flat.items() if type(part) is list}:
        rows = max(map(len, columns.values()))
        columns = {key: part for key, part in columns.items() if len(part) == rows}
        tables[", ".join(columns)] = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
    elif flat and len(flat) == len(document):
        # Keyed by column and then by row, or the reverse: there are more rows than columns.
        inner = dict.fromkeys(key for part in flat.values() for key in part)
        check_cells(max(len(inner), len(flat)), min(len(inner), len(flat)))
        if len(inner) > len(flat):
            flat = {row: {key: part.get(row) for key, part in flat.items()} for row in inner}
        return [{"index": row, **part} for row, part in flat.items()]
    return _choose({key: rows for key, rows in tables.items() if rows}, remarks)


def _choose(tables: dict[str, list[Any]], remarks: Remarks) -> list[Any]:
    """The rows of the largest table and of any with the same fields, whose keys then become a column."""
    largest = max(tables.values(), key=lambda rows: len(rows) * len(str(rows[0])), default=[])
    alike = {key: rows for key, rows in tables.items() if _fields(rows[0]) == _fields(largest[0])}
    # Details of the site or of the units are far shorter than the readings.
    if others := [key for key in tables if key not in alike and len(tables[key]) > max(len(largest) / 4, 3)]:
        remarks.warn(
            f"Only the largest table was read; save {listed(map(quoted, others))} apart to replay it."
        )
    if len(alike) < 2:
        return largest
    label = "time" if _is_moment(next(iter(alike))) else "series"
    return [{label: key} | _as_dict(row) for key, rows in alike.items() for row in rows]


def _fields(record: Any) -> object:
    return record.keys() if type(record) is dict else type(record)


def _explode(record: Any) -> list[Any]:
    """Turn a record that holds a list of readings into one row per reading, each with the shared fields."""
    if _is_rows(record):
        return list(record)
    for key, items in record.items() if type(record) is dict else ():
        if _is_rows(items):
            shared = {name: value for name, value in record.items() if name != key}
            names = shared.pop("columns") if type(shared.get("columns")) is list else None
            rows = [_as_dict(row, names) for item in items for row in _explode(item)]
            return [shared | row for row in rows]
    return [record]


def _is_rows(items: Any) -> bool:
    """Whether a list holds records, or points such as [time, value]; a grid of readings holds neither."""
    kinds = set(map(type, items)) if type(items) is list else None
    return any(map(_is_moment, items[0])) if kinds == {list} else kinds == {dict}


def _is_moment(cell: Any) -> bool:
    return is_time(str(cell)) or _UNIX_TIME.fullmatch(str(cell)) is not None


def _as_dict(row: Any, names: list[Any] | None = None) -> dict[str, Any]:
    if type(row) is dict:
        return row
    cells = row if type(row) is list else [row]
    return dict(zip(map(str, names or (f"[{k}]" for k in range(1, len(cells) + 1))), cells, strict=False))


def _flatten(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    if type(value) not in _NESTED:
        yield path, value
        return
    for key, item in _as_dict(value).items():
        yield from _flatten(item, f"{path}\x1f{key}" if path else key)


def _short_names(paths: list[str]) -> list[str]:
    """Name a nested value by its own key where that is enough; the items of a bare list have no name."""
    steps = [path.split("\x1f") for path in paths]
    leaves = Counter(step[-1] for step in steps)
    names = [s[-1] if leaves[s[-1]] == 1 and s[-1][:1] != "[" else ".".join(s) for s in steps]
    return [re.sub(r"^\[\d+\]$", "", name.replace(".[", "[")) for name in names]
