import json
import shlex

import pandas as pd
import pytest

from experiments import trace
from experiments.measurements.delays import read_delays


def log(names, start=0):
    return pd.DataFrame([(start + 100 * k, start + 100 * k + 20) for k in range(8)], columns=names.split())


@pytest.mark.parametrize(
    ("names", "start"),
    [
        ("packet_sent packet_received", 0),
        ("created_at rxTime", 0),
        ("ros_send_time ros_recv_time", 0),
        ("stats.a.send_ts log.received", 0),
        ("app_send app_recv", 0),
        ("gps_sent ros_recv", 0),
        ("status_sent process_received", 0),
        ("tx_cycles rx_cycles", 0),
        ("sent_days received_days", 0),
        ("modem_tx modem_rx", 1_700_000_000_000),
    ],
)
def test_unambiguous_time_columns(warned, names, start):
    assert (trace(log(names, start)).sources[0].aoi.mean().value, warned()) == (70, "")


@pytest.mark.parametrize(
    ("names", "start"),
    [
        ("bytes_sent bytes_received", 1_700_000_000),
        ("tx_count rx_count", 0),
        ("tx_pkts rx_pkts", 0),
        ("sent rx_bytes_per_sec", 0),
    ],
)
def test_a_likely_word_is_not_enough(names, start):
    with pytest.raises(ValueError, match=r"cannot tell.*Try: trace\(\.\.\., generated="):
        trace(log(names, start))


@pytest.mark.parametrize(
    "columns",
    [
        {"tx_power": [1, 3, 2, 1], "rx_power": [4, 5, 4, 6]},
        {"time": [0, 1, 2, 3], "tx_energy": [1, 2, 3, 4], "rx_energy": [2, 3, 4, 5]},
    ],
)
def test_ambiguous_values_are_not_enough(columns):
    with pytest.raises(ValueError, match="cannot tell"):
        trace(pd.DataFrame(columns))


def test_counts_of_bytes_are_no_times(files):
    with pytest.raises(ValueError, match=r"'time' \(0\), 'bytes_sent' \(153\).*--generated COLUMN --received COLUMN"):
        trace(files / "byte-counters.csv")


@pytest.mark.parametrize(
    ("name", "options", "mean"),
    [
        ("load-test.csv", "--received elapsed", 1771.57),
        ("split-stamps.csv", "--where 'seq >= 0'", 0.05809),
        ("time-and-delay.txt", "", 0.07),
    ],
)
def test_the_suggested_command_runs(aoi, files, name, options, mean):
    message = aoi(f"trace {shlex.quote(str(files / name))} {options}", status=2).stderr
    rows = json.loads(aoi(message.partition("Try: aoi ")[2] + " --format json").stdout)
    assert rows[0]["value"] == pytest.approx(mean, rel=1e-4)


def test_the_suggested_command_converts_a_delay_to_the_unit_of_the_time():
    frame = pd.DataFrame({"timestamp": [1700000000.5, 1700000001.5, 1700000002.5], "delay_ms": [30, 10, 20]})
    with pytest.raises(ValueError, match=r"received='timestamp \+ delay_ms / 1e3'"):
        trace(frame)


def test_a_column_that_may_be_a_delay_is_pointed_out(files):
    with pytest.raises(ValueError, match=r"column '2' may be a delay.*`1` - `2`.*--received '`1` \+ `2`'") as error:
        trace(files / "time-and-delay.csv")
    assert "units" not in str(error.value)


def test_a_second_delay_is_named(files, warned):
    assert read_delays(files / "load-test.csv").samples.mean() == pytest.approx(619.75)
    assert "'elapsed'" in warned()
    assert read_delays(files / "load-test.csv", "elapsed").samples.mean() == pytest.approx(771.23, abs=0.005)


@pytest.mark.parametrize(
    "header", ["elapsed,latency", "time,ping_rtt", "n,rtt_avg", "n,latency_raw", "n,delay_up_ms", "n,service_time"]
)
def test_unambiguous_delay_columns(write, warned, header):
    assert (read_delays(write(f"{header}\n1,5\n2,3\n3,4\n")).samples.tolist(), warned()) == ([5, 3, 4], "")


@pytest.mark.parametrize("name", ["rtt_raw", "latency_ul", "duration_api"])
def test_a_likely_delay_is_read_and_the_alternative_named(write, name):
    with pytest.warns(UserWarning, match="'size' could be the delays too"):
        assert read_delays(write(f"size,{name}\n1,5\n7,3\n3,4\n")).samples.tolist() == [5, 3, 4]


@pytest.mark.parametrize("header", ["value,service_port", "value,delay_count", "rtt,latency"])
def test_ambiguous_delay_columns(write, header):
    with pytest.raises(ValueError, match=r"\(1\), .* \(5\)\. Try: aoi fit .* --column"):
        read_delays(write(f"{header}\n1,5\n7,3\n3,4\n"))
