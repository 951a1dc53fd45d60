import bz2
import csv
import datetime
import gzip
import io
import json
import lzma
import uuid
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from experiments import trace
from experiments.cli import app
from experiments.measurements.delays import read_delays
from experiments.measurements.delimited import split_line

FRAME = pd.DataFrame({"node": "a", "sent": [0, 2, 1, 4, 5], "received": [1, 3, 4, 7, None]})
CSV = FRAME.to_csv(index=False).encode()
NOON = pd.Timestamp("2024-03-01 12:00", tz="Europe/Berlin")


def ages(log):
    (source,) = log.sources.values()
    return source.aoi.mean().value, source.peak.mean().value, source.counts["stale"], source.counts["lost"]


EXPECTED = pytest.approx((8 / 3, 4, 1, 1), rel=1e-12)


def as_times(convert):
    return FRAME.assign(**{name: convert(pd.to_timedelta(FRAME[name], "s")) for name in ("sent", "received")})


def parquet(table, **options):
    content = io.BytesIO()
    pyarrow.parquet.write_table(pa.table(table), content, **options)
    return content.getvalue()


def workbook(*sheets, merged=()):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append([None if pd.isna(cell) else cell for cell in row])
        for area in merged:
            sheet.merge_cells(area)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def rows_of(frame):
    return [list(frame), *frame.to_numpy().tolist()]


NESTED = [{"tags": [1], "header": {"stamp": {"sent": a}}, "received": b} for a, b in [(0, 1), (2, 3), (1, 4), (4, 7)]]
NESTED += [{"header": {"stamp": {"sent": 5}}}]
FORMS = {
    "gzip": gzip.compress(CSV),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    **{
        f"{packer.__name__} streams": packer.compress(CSV[:30]) + b"\0" * 4 + packer.compress(CSV[30:]) + b"\0" * 8
        for packer in (gzip, bz2, lzma)
    },
    "long cell": FRAME.assign(note=["x" * 133_000, "y" * 2**21, "", "", ""]).to_csv(index=False),
    "lines": FRAME.to_json(orient="records", lines=True),
    "wide gzip lines": gzip.compress(FRAME.to_json(orient="records", lines=True).encode("utf-16")),
    **{orient: FRAME.to_json(orient=orient, indent=1) for orient in ("records", "columns", "split", "values")},
    "lists": json.dumps(FRAME.to_dict("list")),
    "rows as lists": "\n".join(map(json.dumps, rows_of(FRAME))),
    "nested": json.dumps(NESTED),
    "wrapped": json.dumps({"version": 1, "log": {"packets": NESTED}}, indent=1),
    "json title": b'{"run": 3}\n' + CSV,
    "json comment": "# run 3\n" + FRAME.to_json(orient="records", lines=True),
    "parquet": parquet(FRAME),
    "dotted parquet": parquet(FRAME.add_prefix("field.")),
    "nested parquet": parquet(pa.Table.from_pylist(NESTED)),
    "nested text in row groups": parquet(
        pa.table(FRAME.drop(columns="node")).append_column("a", [[{"node": "a", "tags": ["b"]}] * 5]), row_group_size=2
    ),
    "dated parquet": parquet(as_times(lambda time: NOON + time)),
    "xlsx": workbook([["Notes"]], [["Run 3"], [], *rows_of(FRAME)]),
    "xlsx durations": workbook(rows_of(as_times(lambda time: time))),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_same(write, warned, form):
    assert ages(trace(write(FORMS[form]))) == EXPECTED
    assert not warned()


@pytest.mark.parametrize("form", ["gzip", "lines", "parquet", "xlsx"])
def test_standard_input(form):
    result = CliRunner().invoke(app, ["trace", "-", "--format", "json"], input=FORMS[form])
    assert json.loads(result.stdout)[0]["value"] == pytest.approx(8 / 3)


@pytest.mark.parametrize("name", ["log.jsonl", "log.parquet", "log.csv.gz"])
def test_sample_files(files, name):
    assert ages(trace(files / name))[0] == 70


@pytest.mark.parametrize(
    "content",
    [
        "[21, 25.5, null, 19]",
        '{"rtt": [21, 25.5, 19]}',
        '{"a": {"rtt": "21ms"}}\n{"a": {"rtt": "25.5ms"}}\n{"a": {"rtt": "19ms"}}\n',
        parquet({"n": [1, 2, 3], "latency": [21, 25.5, 19]}),
        workbook([[21], [25.5], [19]]),
        gzip.compress(b"21\n25.5\n19\n"),
    ],
    ids=range(6),
)
def test_delays_in_every_format(write, content):
    assert read_delays(write(content)).samples.tolist() == [21, 25.5, 19]


def test_a_nested_field_by_its_dotted_name(write):
    for form in ("nested", "nested parquet"):
        assert ages(trace(write(FORMS[form]), "header.stamp.sent")) == EXPECTED


def test_json_keeps_every_digit(write):
    lines = "".join(f'{{"sent": 1700000000.00000000{a}, "rx": 1700000000.00000000{a + 1}}}\n' for a in (0, 2, 4))
    assert ages(trace(write(lines)))[0] == pytest.approx(2e-9, rel=1e-12)


def test_a_workbook_s_times_and_other_sheets(write):
    rows = [[datetime.time(23, 59, 58), datetime.time(23, 59, 59)], [datetime.time(0, 0, 0), datetime.time(0, 0, 1)]]
    with pytest.warns(UserWarning, match="only worksheet"):
        assert ages(trace(write(workbook(rows, [[1, 2]]))))[0] == 2


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.astype({"node": "category"}).set_index("sent"),
        FRAME.assign(sent=[0, "2", 1.0, 4, 5], extra=[object()] * 5),
        FRAME.assign(a=[pd.DateOffset(months=1)] * 5, b=np.full(5, 10**15, "timedelta64[s]"), c=[[1]] * 5),
        FRAME.set_axis(range(3), axis=1).set_axis(pd.RangeIndex(3), axis=1),
        as_times(lambda time: NOON + time),
        as_times(lambda time: time),
        pa.table(FRAME),
    ],
    ids=range(9),
)
def test_data_frames(frame):
    assert ages(trace(frame)) == EXPECTED


IDS = [uuid.UUID(int=2**127 + k) for k in (9, 10)]


@pytest.mark.parametrize(
    "labels", [IDS, [label.bytes for label in IDS], [b"\t", b"\n"], ["\udcff", "\udcfe"], [b"\xff", "a"]], ids=range(5)
)
def test_sources_that_are_not_text_stay_apart(write, labels):
    frame = pd.DataFrame({"node": pd.Series(labels * 2, dtype=object), "sent": range(4), "received": range(1, 5)})
    assert len(trace(frame).sources) == 2
    if isinstance(labels[1], bytes | uuid.UUID):
        assert len(trace(write(parquet(frame.to_dict("list")))).sources) == 2


@given(st.text('a1,; "', max_size=12), st.sampled_from(",;|"))
def test_a_line_is_split_as_by_python_s_reader(line, delimiter):
    (row,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    assert split_line(line, delimiter) == [cell.strip() for cell in row]


def test_a_long_cell_leaves_python_s_reader_as_it_is(write):
    trace(write(FORMS["long cell"]))
    assert csv.field_size_limit() == 2**17


def test_lists_are_not_read(files):
    with pytest.raises(ValueError, match=r"record 1, column 'result'.*lists are not read.*Python"):
        read_delays(files / "nested-list.jsonl", "result")
    with pytest.raises(ValueError, match=r"column 'node'.*lists are not read"):
        trace(FRAME.assign(node=[[1], [2], [1], [2], [1]]))


def test_blanks_and_tabs_together(files, write):
    delays = read_delays(files / "blanks-and-tabs.txt", "1", weights="2")
    assert np.average(delays.samples, weights=delays.weights) == pytest.approx(4.332)
    assert read_delays(write("1 250\t7\n2 500\t8\n"), "1").samples.tolist() == [1250, 2500]


def test_a_workbook_s_formula_without_a_value(write):
    rows = rows_of(FRAME.assign(received=[1, 3, "=B4+3", 7, None]))
    with pytest.raises(ValueError, match=r"row 4, column 'received'.*save it"):
        trace(write(workbook(rows)))
    with pytest.raises(ValueError, match=r"row 2, column 'received'.*save it"):
        trace(write(workbook(rows_of(FRAME.assign(received="=B2+1")))))
    assert ages(trace(write(workbook(rows_of(FRAME.assign(unused="=B2+1")))))) == EXPECTED


@pytest.mark.parametrize(("start", "error"), [(pd.Timedelta(0), 1e-9), (pd.Timestamp("2024-03-01 12:00"), 1e-6)])
@pytest.mark.parametrize("delay", [0.0014, 0.003])
def test_a_workbook_s_times_finer_than_a_millisecond(write, warned, start, error, delay):
    rows = [
        [start + pd.Timedelta(seconds=k), start + pd.Timedelta(microseconds=round(1e6 * (k + delay)))]
        for k in range(1, 5)
    ]
    found = trace(write(workbook(rows))).sources[0].delay.mean().value
    assert found == pytest.approx(delay, abs=1e-12 if delay == 0.003 else error)


def test_a_workbook_s_merged_cells(write, warned):
    rows = [["Run 3"], ["node", "sent", "received"], ["a", 0, 1], [None, 2, 3], ["b", 0, 2], [None, 4, 5]]
    log = trace(write(workbook(rows, merged=["A1:C1", "A3:A4", "A5:A6"])))
    assert ({label: source.aoi.mean().value for label, source in log.sources.items()}, warned()) == (
        {"a": 2, "b": 3.5},
        "",
    )


def test_a_frame_s_faults_name_the_row():
    with pytest.raises(ValueError, match="row 2 is received"):
        trace(FRAME.assign(received=[1, 1.5, 4, 7, 8]))
    with pytest.raises(ValueError, match="no rows"):
        trace(FRAME[:0])
    with pytest.warns(UserWarning, match="32-bit"):
        trace((FRAME[["sent", "received"]] * 1000 + 1.7e9).astype("float32"))


def test_a_trace_prints_and_shows_as_a_table():
    log = trace(FRAME.assign(node="<b>\x1b"))
    assert all(part in repr(log) for part in ["Rows: 5", "mean AoI", "2.6"])
    assert "\x1b" not in repr(log)
    assert "<table" in log._repr_html_()
    assert "<b>" not in log._repr_html_()


@pytest.mark.parametrize(
    "form", ["{:%H:%M:%S}", "{:%I:%M:%S %p}", "{:%H:%M:%S,%f}", "{:%H:%M:%S}:000", "{:%Y/%m/%d %H:%M:%S}Z"]
)
def test_times_across_midnight(write, form):
    frame = as_times(lambda time: (pd.Timestamp("2024-03-01 23:59:57") + time).map(form.format, na_action="ignore"))
    log = trace(write("Started;23:59:57;today\n" + frame.to_csv(index=False, sep=";")))
    assert (ages(log), log.unit) == (EXPECTED, "s")


def test_units_in_a_log_s_cells(write):
    log = trace(write("sent,received\n0s,1000ms\n2s,3s\n1s,4s\n4s,7s\n5s,\n"))
    assert (ages(log), log.unit) == (EXPECTED, "s")


@pytest.mark.parametrize("code", ["utf-8", "utf-16"])
def test_the_size_of_a_piece_changes_nothing(write, monkeypatch, code):
    """The places shrink as the span grows, quoted line breaks cross the pieces' ends, and so do characters."""
    sent = (
        np.geomspace(1, 1e7, 150).round()
        + np.arange(150)
        + np.random.default_rng(1).random(150) * (np.arange(150) > 30)
    )
    frame = pd.DataFrame({"node": ["ä", "ö\nö", "ü"] * 50, "sent": sent, "received": sent + 1})
    content = frame.to_csv(index=False, lineterminator="\r\n")
    path = write((content + content.split("\n")[0] + "\n").encode(code))
    with pytest.warns(UserWarning, match="line breaks"):
        whole = trace(path)
        monkeypatch.setattr("experiments.measurements.files.PIECE_BYTES", 501)
        pieces = trace(path)
    assert pieces.summary == whole.summary
    pd.testing.assert_frame_equal(pieces.table(), whole.table(), rtol=1e-9, atol=1e-9)


def test_lines_keep_their_numbers_across_pieces(write, monkeypatch):
    monkeypatch.setattr("experiments.measurements.files.PIECE_BYTES", 100)
    with pytest.raises(ValueError, match="line 103, column 'received'"):
        trace(write("Title\nsent,received\n" + "1,2\n\n" * 50 + "3,x\n" + "1,2\n" * 50))


def zipped(name, content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return packed.getvalue()


def nested(depth):
    return '{"a":' * depth + "1" + "}" * depth


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FORMS["gzip"][:-9], "truncated"),
        (gzip.compress(FORMS["gzip"]), "more than once"),
        *((packer.compress(CSV) + b"?" + packer.compress(CSV)[1:], "damaged") for packer in (gzip, bz2, lzma)),
        *((packer.compress(CSV) + packer.compress(CSV)[:-9], "truncated") for packer in (bz2, lzma)),
        (FORMS["parquet"][:-9], "truncated"),
        (FORMS["xlsx"][:-99], "damaged"),
        (zipped("log.csv", CSV), "unpack it"),
        (zipped("xl/a.xml", "<"), "damaged"),
        (FORMS["records"][:-1], "truncated"),
        (FORMS["lines"].replace(":2,", ":2,,"), "line 2, character"),
        ('{"a": [{"x": 1}], "b": [{"x": 1}]}', "several lists"),
        ("[]", "no rows"),
        (nested(33), "32 levels"),
        (nested(100_000), "32 levels"),
        ("[" * 100_000, "32 levels"),
        (parquet(pa.Table.from_pylist([json.loads(nested(33))])), "32 levels"),
        (json.dumps([dict.fromkeys(range(1001), 1)]), "more fields"),
    ],
    ids=range(20),
)
def test_what_cannot_be_read(write, content, message):
    with pytest.raises(ValueError, match=message):
        trace(write(content))


@pytest.mark.parametrize(
    ("limit", "content"),
    [
        ("MAX_FILE", CSV),
        ("MAX_UNPACKED", FORMS["gzip"]),
        ("MAX_UNPACKED", FORMS["parquet"]),
        ("MAX_JSON", FORMS["lines"]),
        ("MAX_WORKBOOK", FORMS["xlsx"]),
        ("MAX_LINE", CSV + b"1234567"),
        ("MAX_ROWS", CSV),
        ("MAX_ROWS", FORMS["parquet"]),
    ],
    ids=range(8),
)
def test_limits(write, monkeypatch, limit, content):
    monkeypatch.setattr(f"experiments.measurements.files.{limit}", 4)
    with pytest.raises(ValueError, match="limit of"):
        trace(write(content))


def test_a_small_file_may_not_unpack_without_end(write):
    with pytest.raises(ValueError, match=r"unpacked size.*128 MiB"):
        trace(write(gzip.compress(b"1,2\n" * 2**20) * 100))
