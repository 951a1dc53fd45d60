import json
from pathlib import Path

import pytest

from experiments.measurements.delays import read_delays
from experiments.storage import load_fit

LINUX = """PING 192.0.2.1 (192.0.2.1) 56(84) bytes of data.
64 bytes from 192.0.2.1: icmp_seq=1 ttl=59 time=12.5 ms
64 bytes from 192.0.2.1: icmp_seq=1 ttl=59 time=99.0 ms (DUP!)
From 192.0.2.9 icmp_seq=2 Destination Host Unreachable
64 bytes from 192.0.2.1: icmp_seq=3 ttl=59 time=14 ms
64 bytes from 192.0.2.1: icmp_seq=4 ttl=59 time=1300 ms

--- 192.0.2.1 ping statistics ---
4 packets transmitted, 3 received, +1 duplicates, +1 errors, 25% packet loss, time 3004ms
rtt min/avg/max/mdev = 12.5/442.1/1300/606.5 ms
"""
MACOS = """PING 192.0.2.1 (192.0.2.1): 56 data bytes
64 bytes from 192.0.2.1: icmp_seq=0 ttl=59 time=12.500 ms
64 bytes from 192.0.2.1: icmp_seq=1 ttl=59 time=14.000 ms
Request timeout for icmp_seq 2
64 bytes from 192.0.2.1: icmp_seq=2 ttl=59 time=1300.000 ms
Request timeout for icmp_seq 3
--- 192.0.2.1 ping statistics ---
4 packets transmitted, 3 packets received, 25.0% packet loss
round-trip min/avg/max/stddev = 12.500/442.167/1300.000/606.580 ms
"""
WINDOWS = """Pinging 192.0.2.1 with 32 bytes of data:
Reply from 192.0.2.1: bytes=32 time=12.5ms TTL=59
Reply from 192.0.2.9: Destination host unreachable.
Reply from 2001:db8::1: time=14ms
Reply from 192.0.2.1: bytes=32 time=1300ms TTL=59

Ping statistics for 192.0.2.1:
    Packets: Sent = 4, Received = 4, Lost = 0 (0% loss),
Approximate round trip times in milli-seconds:
    Minimum = 12ms, Maximum = 1300ms, Average = 442ms
"""
GERMAN = (
    WINDOWS.replace("Reply from", "Antwort von").replace("time=", "Zeit=").replace("Packets: Sent", "Pakete: Gesendet")
)


@pytest.fixture
def read(tmp_path):
    def read(content, *options):
        (tmp_path / "delays").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_delays(tmp_path / "delays", *options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        LINUX,
        MACOS,
        WINDOWS.replace("\n", "\r\n").encode("utf-16"),
        GERMAN,
        LINUX.split("---")[0],
        MACOS.split("---")[0],
        WINDOWS.split("Ping stat")[0],
        LINUX.replace("12.5", "12,5"),
    ],
)
def test_ping(read, text):
    samples, unit, facts, _ = read(text)
    assert (samples.tolist(), unit, facts["loss"]) == ([12.5, 14, 1300], "ms", 0.25)


def test_ping_below_its_resolution(read):
    with pytest.warns(UserWarning, match="time<1ms"):
        assert read(WINDOWS.replace("time=14ms", "time<1ms")).samples[1] == 0.5


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("12.5\n14\n1300", ()),
        ("12.5 14 1300\n", ()),
        ("12.5, 14, 1300\n", ()),
        ("My delays\n\ndelay\n12.5\nNA\n\n14\n1300\n", ()),
        ("delay\n12,5\n14\n1.300\n", ()),
        ("12,5\n14,0\n1300,0\n", (None, "comma")),
        ('"12,5"\n"14"\n"1300"\n', ()),
        ("n;RTT (ms)\n1;12,5\n2;14\n3;1300\n", ()),
        ("n,Wait Time\n1,12.5\n2,14\n3,1300\n", ("wait time",)),
        ("1,12.5\n2,14\n3,1300\n", ("2",)),
    ],
)
def test_columns_and_bare_numbers(read, text, options):
    assert read(text, *options).samples.tolist() == [12.5, 14, 1300]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("12,5\n14,0\n", "--decimal comma"),
        ("delay\n1,250\n1,300\n900\n", "--decimal"),
        ("a,b\n1,2\n3,4\n", r"'a' \(1\), 'b' \(2\)"),
        ("delay\n1\n-2\n", "line 3: a delay must be positive"),
        ("delay\n1\ntimeout\n2\n", "line 3.*'timeout'"),
        (MACOS.split("64 bytes")[0], "no replies"),
    ],
)
def test_what_cannot_be_read_names_its_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_guesses_and_skipped_lines_are_reported(read):
    assert read("delay\ntimeout\n1\n2\nNA\n").facts["skipped"] == "1 above the header, 1 missing"
    with pytest.warns(UserWarning, match="--column 2"):
        assert read("Run 3\n1,12\n2,14\n").samples.tolist() == [1.12, 2.14]
    assert read("Run 3\n1,12\n2,14\n", "2").samples.tolist() == [12, 14]


def test_a_fit_serves_as_service_and_arrivals(aoi):
    Path("ping.txt").write_text(LINUX)
    (report,) = json.loads(aoi("fit ping.txt --order 6 --out link.json --plot link.png --format json").stdout)
    rows = json.loads(aoi("solve --arrivals link.json --service link.json --format json").stdout)
    delay = next(row["value"] for row in rows if row["quantity"] == "delay")
    assert delay == pytest.approx(report["sample_mean"]) == pytest.approx(1326.5 / 3) and report["order"] <= 6
    Path("notes.json").write_text("{}")
    assert "will not be overwritten" in aoi("fit ping.txt --out notes.json", status=2).stderr


def test_format_1_still_opens():
    law = load_fit(Path(__file__).parents[2] / "released" / "stored" / "fit-1.json")
    assert (law.order, law.mean()) == (5, pytest.approx(0.75 * 4 / 2 + 0.25 / 0.1))


@pytest.mark.parametrize(
    ("name", "samples", "sent", "mean"),
    [("ping-lora.txt", 34, 35, 690.294118), ("ping-ipv6-timestamps.txt", 15, 20, 44.926667)],
)
def test_public_ping_logs(aoi, public_data, name, samples, sent, mean):
    (report,) = json.loads(aoi(f"fit '{public_data / name}' --format json").stdout)
    assert (report["samples"], report["sent"], report["fit_mean"]) == (samples, sent, pytest.approx(mean, abs=1e-6))
    assert abs(report["fit_scov"] - report["sample_scov"]) < 0.003 + 0.15 * report["sample_scov"]
