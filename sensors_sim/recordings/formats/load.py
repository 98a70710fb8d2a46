"""Choosing the reader for a file's format."""

from contextlib import ExitStack
from itertools import chain
from pathlib import Path

from .._messages import Remarks
from .._options import ReadOptions
from ..cells.table import CellTable
from .binary import read_npy, read_npz, read_parquet
from .encoding import read_blocks
from .excel import read_excel
from .json import is_json, read_json
from .source import open_source
from .text import read_text

_READERS = {"npy": read_npy, "npz": read_npz, "parquet": read_parquet, "excel": read_excel}


def read_table(path: Path, options: ReadOptions, remarks: Remarks) -> CellTable:
    with ExitStack() as stack:
        file, format = open_source(path, options.get("table"), stack)
        if format != "text":
            return _READERS[format](file, options, remarks)
        blocks = read_blocks(file, options.get("encoding"), remarks)
        stack.callback(blocks.close)
        first = next(blocks, (1, []))
        reader = read_json if is_json(first[1]) and not options.get("delimiter") else read_text
        return reader(chain([first], blocks), options, remarks)
