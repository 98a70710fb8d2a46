"""From bytes to blocks of numbered lines."""

import codecs
import io
import re
from collections.abc import Generator
from typing import IO

from charset_normalizer import from_bytes

from .._limits import MAX_CELL_LINES, MAX_LINE
from .._messages import RecordingError, Remarks, quoted

_BLOCK = 8 * 2**20

_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_LE, codecs.BOM_BE)}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp850", "mac_roman"]
_CODE_PAGES += ["gb18030", "cp932", "cp949", "big5"]
_WESTERN = re.compile(r"[\x00-\x7fÀ-ÖØ-öø-ÿ\xa0°µ²³±·ºª€£§©®‰–—‘’“”…œŒ]*")
_STRAY = re.compile("[\udc80-\udcff]")
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")


def read_blocks(
    file: IO[bytes], encoding: str | None, remarks: Remarks
) -> Generator[tuple[int, list[str]], None, None]:
    """Yield the number of a block's first line, and its lines. No block ends inside quotes."""
    encoding = encoding or _detect(file, remarks)
    file.seek(0)
    try:
        stream = io.TextIOWrapper(file, encoding, errors="surrogateescape")
    except LookupError:
        raise RecordingError(f"--encoding {encoding}: unknown; try utf-8, cp1252 or utf-16") from None
    first = 1
    with stream:
        while text := _read_block(stream, first):
            if first == 1 and len(_CONTROL.findall(text[:4096])) > 8 + len(text[:4096]) // 50:
                raise RecordingError("it is not text, NumPy, Parquet or Excel; for text, name its --encoding")
            # Loggers pad with NULs after a power cut, and joined files keep their byte-order marks.
            for padding in "\x00\x1a\ufeff":
                text = text.replace(padding, "")
            if not text.isascii() and (stray := _STRAY.search(text)):
                line = first + text.count("\n", 0, stray.start())
                remarks.warn(
                    f"Line {line} has a byte that is not {encoding}; such bytes were read as cp1252. "
                    "If ids look wrong, pass --encoding."
                )
                text = _STRAY.sub(lambda m: bytes([ord(m[0]) & 255]).decode("cp1252", "replace"), text)
            lines = text.split("\n")
            yield first, lines
            first += len(lines) - 1


def _read_block(stream: IO[str], first: int) -> str:
    try:
        text = stream.read(_BLOCK)
        for _ in range(MAX_CELL_LINES):
            rest = stream.readline(MAX_LINE)
            if len(rest) == MAX_LINE:
                line = first + text.count("\n")
                raise RecordingError(
                    f"line {line} is longer than the limit of {MAX_LINE // 2**20} MiB; save a row a line"
                )
            text += rest
            if text.count('"') % 2 == 0:
                break
    except UnicodeError as error:
        raise RecordingError(f"the text cannot be decoded ({error}); pass its --encoding") from error
    return text


def _detect(file: IO[bytes], remarks: Remarks) -> str:
    start = file.read(4096)
    for encoding, marks in _MARKS.items():
        if start.startswith(marks):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"

    sample = _non_ascii_cells(file)
    text = sample.decode("utf-8", "surrogateescape")
    strays = len(_STRAY.findall(text))
    if start.startswith(codecs.BOM_UTF8) or 2 * strays <= sum(not letter.isascii() for letter in text):
        return "utf-8"

    # A few accented letters are too little for statistics, which then favour exotic code pages.
    western = sample.decode("cp1252", "replace")
    if _WESTERN.fullmatch(western) and not re.search(r"[À-ÿ]{3}|[^\x00-\x7f]{4}", western):
        encoding = "cp1252"
    else:
        best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        encoding = best.encoding if best else "cp1252"
    example = sample.split(b"\n")[0].decode(encoding, "replace")
    remarks.note(f"The text is not UTF-8; read as {encoding}, as in {quoted(example)} (see --encoding).")
    return encoding


def _non_ascii_cells(file: IO[bytes]) -> bytes:
    """The distinct cells that hold non-ASCII bytes. Only these carry evidence of the encoding."""
    file.seek(0)
    cells: dict[bytes, None] = {}
    while not cells and (block := file.read(2**20) + file.readline(2**16)):
        if not block.isascii():
            cells = dict.fromkeys(cell for cell in re.split(rb'[\r\n\t,;"]', block) if not cell.isascii())
    return b"\n".join(list(cells)[:1000])[:65536]
