import json

import numpy as np
import pytest

from analytic import AccuracyWarning, fit
from experiments.measurements.delays import read_delays


@pytest.mark.parametrize(
    ("text", "samples"),
    [("d\n2\n0\n1\n", [2, 0.5, 1]), ("d\n0.25\n0\n0.31\n", [0.25, 0.005, 0.31]), ("2ms\n<1ms\n3ms\n", [2, 0.5, 3])],
)
def test_a_zero_is_half_the_resolution(write, text, samples):
    with pytest.warns(UserWarning, match="1 delays are 0, the first on line [23]"):
        delays = read_delays(write(text))
    assert delays.samples == pytest.approx(samples)
    assert delays.facts["below_resolution"] == 1


def test_zeros_are_fitted_and_counted(aoi, files):
    result = aoi(f"fit {files / 'delay-zero.csv'} --method moments --format json")
    assert json.loads(result.stdout)[0]["samples"] == 8
    assert "resolution" in result.stderr


@pytest.mark.parametrize(
    "text",
    [
        "21ms\n25ms\n1300ms\n",
        "21 ms\n25 ms\n1.3 s\n",
        "21ms 25ms 1300ms",
        "delay\n21,0 ms\n25 ms\n1,3 s\n",
        "n,rtt_ms\n1,21000us\n2,25\n3,1s300ms\n",
        "delay unit\n21 ms\n25 ms\n1300 ms\n",
        "n ttl rtt note\n1 9 21ms\n2 timeout\n3 9 25ms\n  sent=3 received=2 min-rtt=21ms\n4 9 1s300ms\n",
        "n rtt\n1 21 ms\n2 25 ms\n3 1300 ms\n",
        "n;rtt\n1;21,0\xa0ms\n2;25000 µs\n3;1.300 ms\n",
    ],
)
def test_units_in_cells(write, text):
    samples, unit, *_ = read_delays(write(text))
    assert (samples.tolist(), unit) == ([21, 25, 1300], "ms")


def test_a_router_s_table(files):
    samples, unit, *_ = read_delays(files / "unit-in-cells.txt", "TIME")
    assert (samples.mean(), unit) == (22, "ms")


def test_minus_one_is_a_loss(write):
    with pytest.warns(UserWarning, match="lost packet: 1 such, from line 3"):
        samples, _, facts, _ = read_delays(write("rtt\n21\n-1\n25\n19\n"))
    assert (samples.tolist(), facts["loss"]) == ([21, 25, 19], 0.25)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seq,delay_ms\n1,\n2,\n3,\n", "'delay_ms' has no values"),
        ("seq,zeit\n1,\n2,\n3,\n4,\n", "cannot tell.*'zeit' .empty."),
        ("rtt\n21ms\n25\n1s\n", "line 3.*no unit"),
        ("rtt\n0\n0\n", "no delay above 0"),
        ("seq,delay_ms\n", "no rows"),
    ],
)
def test_what_cannot_be_delays(write, text, message):
    with pytest.raises(ValueError, match=message):
        read_delays(write(text))


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("1 9\n2 5\n3 2\n4 1\n", "1", "bins.*--weights"),
        ("1 9\n2 5\n4 2\n8 1\n16 1\n32 1\n", "1", "bins.*--weights"),
        ("1 90\n2 50\n3 20\n4 9\n5 3\n6 1\n7 1\n", "2", "counts.*--weights"),
        ("seq\n1\n2\n3\n4\n5\n", None, "counter"),
        ("delay,count\n1,9\n2,5\n7,1\n", None, "bins.*--weights"),
        ("t\n1700000000.1\n1700000000.4\n1700000001.2\n1700000003\n", None, "clock"),
    ],
)
def test_columns_that_do_not_look_like_samples(write, text, column, message):
    with pytest.warns(UserWarning, match=message):
        read_delays(write(text), column)


def test_a_histogram(aoi, files):
    path = files / "histogram.csv"
    assert "bins" in aoi(f"fit {path} --column 1 --method moments").stderr
    (report,) = json.loads(aoi(f"fit {path} --weights 2 --format json --out fit.json --plot fit.png").stdout)
    assert (report["samples"], report["correlation"]) == (1000, None)
    assert report["fit_mean"] == pytest.approx(report["sample_mean"]) == pytest.approx(1.182)


@pytest.mark.parametrize(("text", "message"), [("1,5\n2,-1\n", "line 2"), ("1,5\n2,\n3,1\n", "line 2")])
def test_bad_weights(write, text, message):
    with pytest.raises(ValueError, match=message):
        read_delays(write(text), weights="2")


def test_a_fit_of_the_wrong_spread_warns(files):
    with pytest.warns(AccuracyWarning, match="scov is 0.09.* is 0.05"):
        fit(np.loadtxt(files / "variance-unwarned.csv", skiprows=1))
