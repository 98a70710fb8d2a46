"""The files in the embedded server's data folder: its format, who wrote it, and the append-only log."""

import logging
import mmap
import os
import re
import shutil
import time
from pathlib import Path

from covnet.store.errors import StoreError
from covnet.store.programs import BUNDLED, Program, ServerBuild, choose_program

FORMAT = 2
"""The version of the folder's layout. Version 1 has no file `SERVER`: the bundled server wrote it."""

_SCAN_BYTES = 2**20
_MULTI, _EXEC = b"*1\r\n$5\r\nMULTI\r\n", b"*1\r\n$4\r\nEXEC\r\n"
_HEADER = re.compile(rb"([*$])(\d{1,18})\r\n")  # of a command, or of one of its arguments
_UNFINISHED_HEADER = re.compile(rb"[*$]\d*\r?")

log = logging.getLogger(__name__)


def assign_server(folder: Path) -> Program:
    """Choose a server that can read the folder, and record it there before it can write anything."""
    stored_format = _text(folder / "FORMAT")
    if stored_format not in ("", "1", str(FORMAT)):
        raise StoreError(f"{folder} is in format {stored_format[:20]}, not {FORMAT}; upgrade covnet")
    writer = BUNDLED if stored_format == "1" else _writer(folder)
    if (program := choose_program(writer)) is None:
        if writer is None:
            raise StoreError(
                "there is no embedded Redis server on this machine; install valkey-server or redis-server, "
                "7.0 or later, or pass --redis-url"
            )
        raise StoreError(
            f"{folder} was written by {writer}, and no server on this machine can read it; put "
            f"{writer.product.lower()}-server of that version or a later one on the PATH"
        )
    if not stored_format:
        folder.chmod(0o700)
    if writer and (writer.product, writer.version) != (program.build.product, program.build.version):
        log.warning(f"{folder} was written by {writer}; from now on it needs {program.build} or later")
    _store_text(folder / "FORMAT", str(FORMAT))
    _store_text(folder / "SERVER", str(program.build))
    return program


def cut_torn_tail(folder: Path) -> None:
    """Cut off what an interrupted write left at the end of the log. The server refuses any other damage.

    The server drops an unfinished command by itself, but there are two things that it does not mend.
    A power cut can leave zeros after the data that reached the disk, and the server takes them for damage.
    And when the unfinished command is part of a transaction, Redis 7.0 leaves that transaction open, so
    that its next start can discard writes that it has acknowledged in the meantime.
    """
    logs = folder / "appendonlydir"
    names = re.findall(r"^file ([\w.]+) .*\btype i\b", _text(logs / "appendonly.aof.manifest"), re.MULTILINE)
    if not (names and (path := logs / names[-1]).is_file() and (size := path.stat().st_size)):
        return
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        zeros_from = _start_of_zeros(data)
        end = _end_of_transactions(data, zeros_from)
    if zeros_from < size:
        log.warning(
            "the log ends in zeros, as it does after a power cut; cutting them off. Unless the disk lost "
            "data that it had reported as written, no accepted reading is lost",
            extra={"bytes": size - end, "copy": _keep_copy(path, folder)},
        )
    if end < size:
        os.truncate(path, end)
        _sync(path)


def _start_of_zeros(data: mmap.mmap) -> int:
    """The offset after the last byte that is not zero. A whole command ends in a line break."""
    for start in reversed(range(0, len(data), _SCAN_BYTES)):
        if kept := data[start : start + _SCAN_BYTES].rstrip(b"\0"):
            return start + len(kept)
    return 0


def _end_of_transactions(data: mmap.mmap, end: int) -> int:
    """The offset of the transaction in which `data[:end]` breaks off, or `end` if there is none."""
    if data.rfind(_MULTI, 0, end) <= data.rfind(_EXEC, 0, end):
        return end
    # Those bytes could also be part of a stored value, so follow the log's structure from its start.
    at, opened = 0, end
    while header := _HEADER.match(data, at, end):
        if data[at : at + len(_MULTI)] == _MULTI:
            opened = at
        elif data[at : at + len(_EXEC)] == _EXEC:
            opened = end
        at = header.end() + (int(header[2]) + 2 if header[1] == b"$" else 0)
    return opened if at >= end or _UNFINISHED_HEADER.fullmatch(data, at, end) else end


def _keep_copy(path: Path, folder: Path) -> Path:
    copy = folder / f"{path.name}.torn-{time.time_ns() // 10**6}"
    try:
        shutil.copy(path, copy)
        _sync(copy, folder)
    except OSError:
        copy.unlink(missing_ok=True)  # a part of a copy would only fill the disk
        raise
    return copy


def _writer(folder: Path) -> ServerBuild | None:
    """The recorded server. A restored backup has no record, but its snapshot names the server."""
    snapshots = [*folder.glob("appendonly.aof"), *folder.glob("appendonlydir/*.rdb")]
    recorded = ServerBuild.parse(_text(folder / "SERVER"))
    return recorded or next(filter(None, map(ServerBuild.of_snapshot, snapshots)), None)


def _text(path: Path) -> str:
    return path.read_text(errors="replace").strip() if path.exists() else ""


def _store_text(path: Path, text: str) -> None:
    """Replace a file in one step, so that a power cut leaves either the old text or the new."""
    if _text(path) != text:
        (draft := path.with_suffix(".new")).write_text(f"{text}\n")
        _sync(draft)
        draft.replace(path)
        _sync(path.parent)


def _sync(*paths: Path) -> None:
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
