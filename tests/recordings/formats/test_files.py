"""Packed files, JSON, NumPy, Parquet and Excel, and the limits on all of them."""

import bz2
import gzip
import io
import json
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from sensors_sim.recordings import RecordingError, _limits, read_recording
from tests.recordings.samples import FRAME, LONG, SENSORS, TIMED, TIMES, VALUES, assert_is_the_sample, said

CSV = TIMED.to_csv().encode()
RECORDS = json.loads(TIMED.reset_index().to_json(orient="records", date_format="iso"))


def saved(save, *args, **options):
    buffer = io.BytesIO()
    save(buffer, *args, **options)
    return buffer.getvalue()


def zipped(file, members):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def workbook(file, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)


POINTS = {s: [[t.timestamp(), v] for t, v in TIMED[s].items()] for s in SENSORS}
SHEET = [["time", *SENSORS], *([t, *row] for t, row in zip(TIMES, VALUES.tolist(), strict=True))]
FORMATS = {
    "gzip": gzip.compress(CSV),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": saved(zipped, {"data/a.csv": CSV, "__MACOSX/._a.csv": b"junk"}),
    "JSON Lines": "\n".join(map(json.dumps, RECORDS)),
    "JSON Lines, long, in gzip": gzip.compress(
        LONG.to_json(orient="records", lines=True, date_format="iso").encode()
    ),
    "JSON Lines, nested": "\n".join(
        json.dumps({"ts": r["time"], "data": {s: r[s] for s in SENSORS}}) for r in RECORDS
    ),
    "JSON Lines, a sensor a line": "\n".join(
        json.dumps({"ts": r["time"], s: r[s]}) for r in RECORDS for s in SENSORS
    ),
    "JSON Lines, a list of readings": "\n".join(
        json.dumps({"ts": r["time"], "readings": [{"id": s, "v": r[s]} for s in SENSORS[:: (-1) ** k]]})
        for k, r in enumerate(RECORDS)
    ),
    "JSON array": json.dumps(RECORDS, indent=1),
    "JSON in an envelope": json.dumps({"site": {"name": "x", "height": 3}, "results": RECORDS}),
    "JSON, a key a series": json.dumps(
        {s: [{"ts": t, "value": str(v)} for t, v in POINTS[s]] for s in SENSORS}
    ),
    "JSON, points under each key": json.dumps(POINTS),
    "JSON, a list a series": json.dumps(
        [[{"id": s, "state": v, "ts": t} for t, v in POINTS[s]] for s in SENSORS]
    ),
    "JSON, a key a time": json.dumps({r["time"]: [{"id": s, "v": r[s]} for s in SENSORS] for r in RECORDS}),
    "Prometheus": json.dumps(
        {"data": {"result": [{"metric": {"room": s}, "values": POINTS[s]} for s in SENSORS]}}
    ),
    "Graphite": json.dumps([{"target": s, "datapoints": [p[::-1] for p in POINTS[s]]} for s in SENSORS]),
    "InfluxDB": json.dumps(
        {
            "results": [
                {"series": [{"columns": list(RECORDS[0]), "values": [list(r.values()) for r in RECORDS]}]}
            ]
        }
    ),
    "JSON columns": json.dumps({"hourly": {"time": TIMES.astype(str).tolist(), **FRAME.to_dict("list")}}),
    **{
        f"pandas JSON, {o}": TIMED.to_json(orient=o, date_format="iso")
        for o in ("columns", "index", "split", "table")
    },
    "NPY records": saved(np.save, TIMED.to_records()),
    "NPZ with ids and times": saved(np.savez_compressed, x=VALUES, ids=SENSORS, time=TIMES.to_numpy()),
    "NPZ of columns": saved(np.savez, **FRAME),
    "Parquet with a time index": saved(TIMED.tz_localize("Asia/Kolkata").to_parquet),
    "Parquet, long": saved(LONG.astype({"sensor": "category", "value": "Float64"}).to_parquet),
    "Excel": saved(TIMED.to_excel),
    "Excel with notes": saved(
        workbook, {"About": [["Made in", 2024]], "Data": [[], ["Report"], *([None, *row] for row in SHEET)]}
    ),
}


@pytest.mark.parametrize("name", FORMATS)
def test_a_format_is_known_by_its_content(read, name):
    assert_is_the_sample(read(FORMATS[name]))


@pytest.mark.parametrize(
    "array", [VALUES, np.asfortranarray(VALUES), VALUES.astype(">f8"), VALUES[:, :, None]]
)
def test_an_array_has_a_row_a_round(read, array):
    assert_is_the_sample(read(saved(np.save, array)), ["column-1", "column-2", "column-3"])


def test_an_array_on_its_side_is_pointed_out(read):
    content = saved(np.save, VALUES.T)
    assert "--layout transposed" in said(read(content))
    assert_is_the_sample(read(content, layout="transposed"), sensors=None)


def test_an_array_of_several_measures_asks_which(read):
    content = saved(np.savez, data=np.stack([VALUES * 2, VALUES], axis=2))
    with pytest.raises(RecordingError, match="--value-column"):
        read(content)
    assert_is_the_sample(read(content, value_column=2), sensors=None)


def test_a_sentinel_in_single_precision_can_be_declared(read):
    content = saved(np.save, np.vstack([VALUES, [[-999.9, 1, 1500]]]).astype(np.float32))
    assert "--missing -999.9." in said(read(content))
    assert np.isnan(read(content, missing=["-999.9"]).values[-1, 0])


@pytest.mark.parametrize(
    "content",
    [
        saved(np.savez, first=VALUES * 2, second=VALUES),
        saved(workbook, {"first": SHEET[:30], "second": SHEET}),
        saved(zipped, {"first": b"a\n1\n", "second": CSV}),
    ],
    ids=["NPZ", "Excel", "zip"],
)
def test_several_tables_ask_which(read, content):
    with pytest.raises(RecordingError, match=r"'first', 'second'.*--table"):
        read(content)
    assert_is_the_sample(read(content, table="second"), sensors=None)


def test_json_lines_may_gain_sensors_and_be_cut_off(read):
    recording = read('{"a": 1.5}\n{"a": NaN, "b": "2.5"}\n{"b": 4, "a": null}\n{"a": 3')
    np.testing.assert_array_equal(recording.values, [[1.5, np.nan], [np.nan, 2.5], [np.nan, 4]])
    assert "line 4" in recording.warnings[0]


def test_a_grid_in_each_record_is_a_round(read):
    text = "\n".join(json.dumps({"pixels": [row, row]}) for row in VALUES.tolist())
    np.testing.assert_array_equal(read(text).values, np.hstack([VALUES, VALUES]))


def test_a_single_column_needs_no_lists_around_its_cells(read):
    recording = read(json.dumps({"columns": ["a"], "index": 0, "data": [1.5, 3.5, 2.5]}))
    assert (recording.sensors, recording.values.tolist()) == (["a"], [[1.5], [3.5], [2.5]])


def test_a_second_table_in_a_document_is_named(read):
    recording = read(json.dumps({"indoors": RECORDS, "outdoors": [{"wind": 1.5}] * 30}))
    assert_is_the_sample(recording)
    assert "'outdoors'" in recording.warnings[0]


def test_a_message_names_the_row_of_the_sheet(read):
    rows = [[], [], *([None, *row] for row in SHEET[:9]), [None, TIMES[9], "ERR", 1, 2]]
    assert "row 12, in 'hall'" in said(read(saved(workbook, {"Data": rows})))


REFUSED = {
    "it is empty": b"",
    "no rows of readings": b"a,b,c\n",
    "line 2 is not JSON": b'{"a": 1}\n{"a": oops}\n{"a": 2}\n',
    "nests too deeply": b"[" * 100_000,
    "damaged or cut off": gzip.compress(CSV)[:-40],
    "array is damaged": saved(np.save, VALUES)[:-40],
    "Parquet file is damaged": saved(TIMED.to_parquet)[:-40],
    "could run code": saved(np.save, np.array([{}])),
    "HDF5": b"\x89HDF\r\n\x1a\n",
    "not text": np.random.default_rng(0).bytes(5000),
    "web page": b"<!DOCTYPE html>\n<p>404</p>",
    "4,097 sensors are past the limit": saved(np.save, np.ones((2, 4097))),
    "limit of 100,000,000 cells": saved(workbook, {"Data": [[1], *[[]] * 9000, {"XFD": 1}]}),
    "limit of 512 MiB": saved(
        np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 50)}
    ),
    "line 1 is longer than the limit": gzip.compress(b"1" * 17 * 2**20, 1),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_is_one_line_with_its_cause(read, cause):
    with pytest.raises(RecordingError, match=rf"^cannot read .*recording\.dat: .*{cause}.*\Z"):
        read(REFUSED[cause])


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: saved(zipped, {"a.csv": data})])
def test_the_limit_on_size_holds_for_unpacked_bytes(read, monkeypatch, pack):
    monkeypatch.setattr(_limits, "MAX_BYTES", 2**20)
    with pytest.raises(RecordingError, match="limit of 1 MiB"):
        read(pack(b"1.5,2.5\n" * 2**18))


def test_a_sparse_long_file_cannot_ask_for_a_huge_grid(read):
    frame = pd.DataFrame({"round": range(40_000), "sensor": np.arange(40_000) % 4000, "value": 1.5})
    with pytest.raises(RecordingError, match="limit of 100,000,000 cells"):
        read(frame.to_csv(index=False))


@pytest.mark.parametrize(
    ("module", "format", "extra"),
    [("pyarrow", "Parquet, long", "parquet"), ("python_calamine", "Excel", "excel")],
)
def test_a_missing_extra_is_named(read, monkeypatch, module, format, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(RecordingError, match=f'extra "{extra}"'):
        read(FORMATS[format])


def test_a_path_that_is_no_file_is_refused(tmp_path):
    with pytest.raises(RecordingError, match="No such file"):
        read_recording(tmp_path / "absent.csv")
    with pytest.raises(RecordingError, match="directory"):
        read_recording(tmp_path)
