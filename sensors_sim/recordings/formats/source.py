"""Opening a file: unpacking it, and telling its format by its first bytes rather than by its name."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, Literal

from .._limits import check_bytes
from .._messages import RecordingError, listed, quoted

Format = Literal["text", "npy", "npz", "parquet", "excel"]

DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)

_MAX_LAYERS = 3
_PACKINGS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh.1AY&SY": bz2.open, rb"\xfd7zXZ": lzma.open}
# A header may well start with "PAR1", the usual name of a light sensor; Parquet goes on in binary.
_FORMATS: dict[Format, bytes] = {"npy": rb"\x93NUMPY", "parquet": rb"PAR1[\x15\0]", "excel": rb"\xd0\xcf\x11"}
_FOREIGN = {
    "an HDF5 or NetCDF file": (b"\x89HDF", b"CDF\x01", b"CDF\x02"),
    "a MATLAB file": (b"MATLAB 5",),
    "an SQLite database": (b"SQLite format",),
    "an Arrow file": (b"ARROW1",),
    "a picture or a PDF document": (b"%PDF", b"\x89PNG", b"\xff\xd8\xff"),
    "packed with Zstandard or 7-Zip": (b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"),
    "a Python pickle": (b"\x80\x04\x95", b"\x80\x05\x95"),
    "a Git LFS pointer, not the data": (b"version https://git-lfs",),
}


def open_source(path: Path, member: str | int | None, stack: ExitStack) -> tuple[IO[bytes], Format]:
    """The unpacked content as a seekable file, which `stack` closes, and its format."""
    file: IO[bytes] = stack.enter_context(path.open("rb"))
    if file.seekable():
        check_bytes(path.stat().st_size)
    else:
        file = _spool(file, stack)
    for _ in range(_MAX_LAYERS):
        file.seek(0)
        start = file.read(512)
        file.seek(0)
        if unpack := next((unpack for magic, unpack in _PACKINGS.items() if re.match(magic, start)), None):
            file = _spool(unpack(file), stack)
        elif start.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(file))
            check_bytes(sum(entry.file_size for entry in archive.infolist()))
            names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
            if any(name.startswith("xl/workbook") or name == "content.xml" for name in names):
                return file, "excel"
            if all(name.endswith(".npy") for name in names):
                return file, "npz"
            file = _spool(_open_member(archive, choose_table(names, member, "file")), stack)
        else:
            return file, _format(start)
    raise RecordingError("it is packed several times over; unpack it first")


def choose_table(names: Sequence[str], wanted: str | int | None, kind: str) -> str:
    """The sheet, array or packed file that `--table` names, or the only one."""
    choices = listed(map(quoted, names), 12)
    if wanted is None:
        if len(names) == 1:
            return names[0]
        raise RecordingError(f"it holds several {kind}s ({choices}); choose one with --table NAME")
    if str(wanted) in names:
        return str(wanted)
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise RecordingError(f"--table {wanted}: there is no such {kind}; choose from {choices}")


def _open_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    try:
        return archive.open(name)
    except RuntimeError as error:
        raise RecordingError(f"{error}; unpack it first") from error


def _spool(stream: IO[bytes], stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115 (the stack closes it)
    with stream:
        while piece := stream.read(2**20):
            check_bytes(copy.tell() + len(piece))
            copy.write(piece)
    return copy


def _format(start: bytes) -> Format:
    if start[257:262] == b"ustar":
        raise RecordingError("it is a tar archive; unpack it first")
    for what, magic in _FOREIGN.items():
        if start.startswith(magic):
            raise RecordingError(f"it is {what}; save the readings as CSV, Parquet or NPY")
    return next((format for format, magic in _FORMATS.items() if re.match(magic, start)), "text")
