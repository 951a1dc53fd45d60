"""Formulas of columns, and --where."""

import json
from fractions import Fraction

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments import trace
from experiments.measurements.delays import read_delays


def age(log):
    (source,) = log.sources.values()
    return source.aoi.mean().value


@pytest.mark.parametrize(
    ("name", "generated", "received", "mean"),
    [
        ("split-stamp.jsonl", "header.stamp.sec + header.stamp.nanosec / 1e9", None, "0.05809"),
        ("split-stamps.csv", "sent_sec + sent_nsec / 1e9", "recv_sec + recv_nsec * 10**-9", "0.05809"),
        ("time-and-delay.txt", "`time(s)` - `delay(s)`", "time(s)", "0.07"),
        ("time-and-delay.txt", "`1` - `3`", "1", "0.07"),
    ],
)
def test_split_timestamps_and_times_with_delays(files, warned, name, generated, received, mean):
    log = trace(files / name, generated, received)
    assert (f"{age(log):.4g}", log.unit, warned()) == (mean, "s", "")


def test_on_the_command_line(aoi, files):
    line = f"trace {files}/load-test.csv --generated timeStamp --received 'timeStamp + elapsed' --where success"
    assert json.loads(aoi(f"{line} --format json").stdout)[0]["value"] == pytest.approx(1771.57, abs=0.005)
    line = f"""fit {files}/three-metrics.jsonl --column data.value --where 'metric == "http_req_duration"'"""
    result = aoi(f"{line} --method moments --format json")
    assert json.loads(result.stdout)[0]["sample_mean"] == pytest.approx(88.738, abs=5e-4)
    assert "by --where" in result.stdout and "splits" not in result.stderr


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=20)
@given(st.lists(st.tuples(st.integers(0, 10**9 - 1), st.integers(0, 999)), min_size=2, max_size=4))
def test_nanoseconds_since_1970_lose_nothing(packets):
    frame = pd.DataFrame([(1_700_000_000 + k, *packet) for k, packet in enumerate(packets)], columns=["a", "b", "lag"])
    mean = Fraction(int(frame.lag.sum()), len(frame))
    for generated, lag, scale in [("a + b / 1e9", "lag / 1e9", 1e-9), ("a * 1e9 + b", "lag", 1)]:
        delay = trace(frame, generated, f"{generated} + {lag}").sources[0].delay.mean().value
        assert delay == pytest.approx(float(mean) * scale, rel=1e-12, abs=0)


def test_a_number_in_a_formula_keeps_its_digits(write):
    path = write("t\n1700000000.000000002\n1700000000.000000005\n1700000000.000000003\n")
    delays = read_delays(path, "(t - 1700000000.000000001) * 1e9", where="t != 1700000000.000000003")
    assert delays.samples.tolist() == [1, 4]


@pytest.mark.parametrize(
    "times",
    [
        ["2024-03-01T23:59:59+01:00", "2024-03-01T23:00:00Z", "2024-03-01T23:00:01Z", "2024-03-01T23:00:02Z"],
        ["23:59:58", "23:59:59", "00:00:00", "00:00:01"],
        ["1,5", "2,5", "3,5", "4,5"],
        ["1s", "2s", "3s", "4s"],
    ],
)
def test_a_delay_adds_to_any_kind_of_time_and_a_missing_one_is_a_loss(write, warned, times):
    rows = zip(times, ["1500", "1500,0", "", "1500"], strict=True)
    log = trace(write("t;rtt_ms\n" + "".join(f"{a};{b}\n" for a, b in rows)), "t", "t + rtt_ms / 1000")
    assert (age(log), log.sources[0].counts["lost"], warned()) == (pytest.approx(1.5 + 2.5 / 3), 1, "")


def test_a_date_and_a_time_of_day_make_one_timestamp(write):
    path = write("day,a,b\n2024-03-01,10:00:00,10:00:01\n2024-03-03,10:00:00,10:00:01\n")
    with pytest.warns(UserWarning, match="no time zone"):
        assert age(trace(path, "day + a", "day + b")) == 86401


def test_two_dates_make_a_delay(write):
    path = write("a,b\n2024-03-01T10:00:00Z,2024-03-01T11:00:00.000000025+01:00\n")
    assert read_delays(path, "b - a")[:2] == ([25e-9], "s")


@pytest.mark.parametrize(
    ("formula", "samples"),
    [
        ("a + b", [7, 9]),  # a column of that name
        ("a+b", [4, 7]),
        ("`a + b` - a", [6, 7]),
        ("b - a", [2, 3]),  # and not the column b_a
        ("from * 2 + -a", [19, 38]),
        ("delay_µs / 2", [4, 3]),
        ("np.json + 0", [5, 1]),
    ],
)
def test_names(write, formula, samples):
    path = write("a,b,a + b,b_a,from,delay_µs,np.json\n1,3,7,50,10,8,5\n2,5,9,60,20,6,1\n")
    assert read_delays(path, formula).samples.tolist() == samples


def test_a_formula_that_gives_minus_one_marks_no_loss(write):
    with pytest.raises(ValueError, match="line 3: a delay must be positive"):
        read_delays(write("tx,rx\n0,4\n10,9\n20,23\n"), "rx - tx")


def test_a_formula_says_which_of_a_column_s_units_it_counts_in(write):
    with pytest.warns(UserWarning, match="'lag' has cells in several units, and counts in µs"):
        assert read_delays(write("lag\n900µs\n2ms\n1.5ms\n"), "lag / 1000").samples.tolist() == [0.9, 2, 1.5]
    assert read_delays(write("lag_ms\n900µs\n2ms\n1.5ms\n"), "lag_ms * 2").samples.tolist() == [1.8, 4, 3]


def test_units(write):
    path = write("sent_s,rx_ms\n0,500\n1,1500\n")
    with pytest.raises(ValueError, match="different units"):
        trace(path)
    assert (age(log := trace(path, "sent_s * 1000")), log.unit) == (1000, "ms")
    with pytest.warns(UserWarning, match="does not convert"):
        read_delays(path, "rx_ms - sent_s")


@pytest.mark.parametrize(
    "formula",
    ["a + c", "a +", "abs(a)", "__import__('os').getcwd()", "a > 1", "a + 'x'", "1 + 2", "a % 2", "-" * 200 + "a"],
    ids=range(9),
)
def test_a_bad_formula_shows_the_columns(write, formula):
    with pytest.raises(ValueError, match=r"'a' \(1\), 'rtt' \(3\)"):
        read_delays(write("a,rtt\n1,3\n2,5\n"), formula)


@pytest.mark.parametrize(
    ("formula", "message"), [("a / b", "line 3: 'a / b' divides by 0"), ("a + c", "line 3, column 'c': 'x'")]
)
def test_a_bad_cell_in_a_formula_is_named(write, formula, message):
    with pytest.raises(ValueError, match=message):
        read_delays(write("a,b,c\n1,3,1\n0,0,x\n"), formula)


TABLE = """rtt,kind,size,ok,code,other,at
1,a,10,true,200,a,2024-03-01T10:00:01Z
4,b,20.5,False,none at all,a,2024-03-01T10:00:02Z
2,a\u00a0b,,TRUE,200.0,a b,2024-03-01T10:00:03Z
3,c,big,,404,,2024-03-01T10:00:04Z
"""


@pytest.mark.parametrize(
    ("where", "samples"),
    [
        ('kind == "a"', [1]),
        ("'a b' != kind", [1, 4, 3]),
        ('kind != "c" and size < 100', [1, 4]),
        ('kind == "c" or not size > 10', [1, 2, 3]),
        ("kind in ['a', 'c']", [1, 3]),
        ("code not in (404, 500)", [1, 4, 2]),
        ("code == 200", [1, 2]),
        ("size != 10", [4, 2, 3]),
        ('size != ""', [1, 4, 3]),
        ("1 < rtt <= 3", [2, 3]),
        ("rtt * 10 == size", [1]),
        ("kind == other", [1, 2]),
        ("ok", [1, 2]),
        ("ok == false", [4]),
        ("not ok", [4, 3]),
        ('at > "2024-03-01T11:00:02+01:00"', [2, 3]),
    ],
)
def test_where(write, where, samples):
    assert read_delays(write(TABLE), "rtt", where=where).samples.tolist() == samples


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("kind == a", r"no column 'a'.*'kind' \(a\)"),
        ("kind = 'a'", r"cannot read.*'kind' \(a\)"),
        ("(rtt > 1) & ok", "and, or, not"),
        ("rtt + 1", "may hold only comparisons"),
        ("kind > 'a'", "line 2, column 'kind'"),
        ("at > '2024-03-01 10:00'", "no date written like"),
        ("size < 100", "line 5, column 'size': 'big'"),
        ("rtt", "line 3.*neither true nor false"),
        ("kind == 'z'", r"no row satisfies.*'kind' \(a\)"),
        ("", "cannot read"),
    ],
)
def test_a_bad_condition_names_its_cause(write, where, message):
    with pytest.raises(ValueError, match=message):
        read_delays(write(TABLE), where=where)


def test_rows_that_are_left_out_may_hold_anything_and_lines_keep_their_numbers(write, monkeypatch):
    monkeypatch.setattr("experiments.measurements.files.PIECE_BYTES", 64)
    content = "kind,sent,received\n" + "note,5,what\n" * 30 + "data,0,1\ndata,2,3\n" + "note,,\n" * 30
    log = trace(write(content), where="kind == 'data'")
    assert age(log) == 2 and "Rows: 2; skipped: 60 by --where" in log.summary
    with pytest.raises(ValueError, match=r"line 64 is received \(3\) before it is generated \(4\)"):
        trace(write(content + "data,4,3\n"), "sent + 0", where="kind == 'data'")


def test_where_in_a_histogram_and_in_ping(write, files):
    delays = read_delays(write("bin,n\n1,5\n2,3\n9,1\n"), "bin + 0.5", where="bin < 9", weights="n")
    assert (delays.samples.tolist(), delays.weights.tolist()) == ([1.5, 2.5], [5, 3])
    with pytest.raises(ValueError, match="output of ping"):
        read_delays(files / "ping-zero.txt", where="time > 0")


def test_two_logs_each_apply_a_condition_if_they_have_its_columns():
    sent = pd.DataFrame({"seq": [1, 2, 3, 4], "s": 0, "ms": [0, 100, 200, 300]})
    got = pd.DataFrame({"seq": [1, 2, 3, 4], "t": [20, 120, 220, 320], "crc": ["ok", "ok", "bad", "ok"]})
    log = trace(sent, "s * 1000 + ms", receiver=got, where="crc == 'ok'")
    assert (age(log), log.sources[0].counts["lost"]) == (pytest.approx(310 / 3), 1)
    assert age(trace(sent, "ms", receiver=got, where="seq < 3")) == 70
    with pytest.raises(ValueError, match="no column 'gone'"):
        trace(sent, "ms", receiver=got, where="gone < 3")
