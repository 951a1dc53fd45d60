import numpy as np
import pandas as pd
import pytest

from experiments import trace
from experiments.measurements.delays import read_delays


@pytest.mark.parametrize(
    ("name", "columns", "messages"),
    [
        ("split-stamp.jsonl", ["header.stamp.sec"], ["180 of 200 deliveries are stale", "'header.stamp.sec'"]),
        ("split-stamps.csv", ["sent_sec", "recv_sec"], ["180 of 200 deliveries are stale", "200 of 200 delays are 0"]),
        ("six-digits.csv", [], ["2,996 of 3,000 deliveries are stale", "too coarse"]),
        ("ten-nodes.csv", [], ["5.1 for '0'", "0.6 pooled", "--source source_gui"]),
    ],
)
def test_warnings_about_ages(files, warned, name, columns, messages):
    trace(files / name, *columns)
    assert [message for message in messages if message not in warned()] == []


def test_each_node_has_its_own_age(files, warned):
    log = trace(files / "ten-nodes.csv", source="source_gui")
    assert ([source.aoi.mean().value for source in log.sources.values()], warned()) == (pytest.approx([5.1] * 10), "")


@pytest.mark.parametrize(
    ("name", "column", "message", "where", "mean", "digits"),
    [
        ("three-metrics.jsonl", "data.value", "column 'metric'", "metric == 'http_req_duration'", 88.738, 5e-4),
        ("timed-out.csv", "RoundtripTime", """--where 'Status == "Success"'""", "Status == 'Success'", 39.1875, 1e-9),
        ("largest-integer.csv", None, "line 52 has", "latency_ms < 1e6", 20.5, 0.1),
    ],
)
def test_warnings_about_delays(files, warned, name, column, message, where, mean, digits):
    assert read_delays(files / name, column, where=where).samples.mean() == pytest.approx(mean, abs=digits)
    assert not warned()
    read_delays(files / name, column)
    assert message in warned()


def test_a_gap_that_dominates_the_mean_age():
    sent = np.append(np.arange(100), 5000 + np.arange(100))
    with pytest.warns(UserWarning, match="row 101 ends a gap of 4901.*make up 100% of the mean age"):
        trace(pd.DataFrame({"sent": sent, "received": sent + 0.5}))


def test_sensors_that_are_pooled_within_a_source():
    k = np.arange(600)
    with pytest.warns(UserWarning, match="column 'unit' splits the rows of a source"):
        trace(
            pd.DataFrame(
                {"node": k % 2, "unit": [f"00:11:22:33:44:0{n}" for n in k // 2 % 3], "sent": k, "received": k + 0.1}
            )
        )


def test_metrics_that_follow_one_another_in_a_long_file(write, monkeypatch):
    monkeypatch.setattr("experiments.measurements.files.PIECE_BYTES", 500)
    monkeypatch.setattr("experiments.measurements.plausibility._MAX_ROWS_GROUPED", 100)
    with pytest.warns(UserWarning, match="column 'kind' splits"):
        read_delays(write("kind,delay\n" + "a,2\na,1\n" * 200 + "b,20\nb,30\n" * 200))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rows", [30, 2000])
def test_clean_logs_get_no_warning(write, warned, seed, rows):
    rng = np.random.default_rng(seed)
    sent, delay = rng.exponential(1, rows).cumsum(), rng.lognormal(-1, 1, rows)
    frame = pd.DataFrame({"seq": np.arange(rows) % 16, "sent": sent, "received": sent + delay, "delay": delay})
    frame = frame.assign(rssi=rng.integers(-75, -70, rows), volts=rng.choice([3.2, 3.3], rows), radio="lora")
    trace(frame.assign(retried=rng.random(rows) < 0.05))
    frame = frame.assign(node=rng.integers(3, size=rows), channel=rng.integers(4, size=rows))
    trace(frame)
    read_delays(write(frame.to_csv(index=False)))
    assert not warned()


def test_public_files_get_no_warning(public_data, warned):
    trace(public_data / "umts-updates.csv", "S.Client.Detection.Time")
    read_delays(public_data / "ping-lora.txt")
    read_delays(public_data / "ping-ipv6-timestamps.txt")
    assert not warned()
