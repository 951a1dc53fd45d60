import json

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments import trace


@pytest.fixture
def join(write):
    def join(sent, received, **options):
        return trace(write(sent, "a.csv"), receiver=write(received, "b.csv"), **options)

    return join


def test_two_files(aoi, files):
    rows = json.loads(aoi(f"trace {files}/two-files-sent.csv {files}/two-files-received.csv --format json").stdout)
    values = {(row["quantity"], row["statistic"]): row["value"] for row in rows}
    assert (values["aoi", "mean"], values["packets", "lost"]) == (pytest.approx(310 / 3), 1)


@pytest.mark.parametrize(
    ("sent", "received", "options"),
    [
        ("seq,time\n1,0\n2,100\n3,200\n4,300\n", "time,seq\n320,4\n20,1\n120,2\n", {}),
        ("id,size,tx\n001,9,0\n002,9,100\n003,9,200\n004,9,300\n", "id;rssi;rx\n1.0;-9;20,0\n2;-9;120\n4;-9;320\n", {}),
        ("k,t,v\na,0,1\nb,100,1\nc,200,1\nd,300,1\n", "seq,t\na,20\nb,120\nd,320\n", {"sequence": "k"}),
        ("1,0\n2,100\n3,200\n4,300\n", "1,20\n2,120\n2,150\n4,320\n", {}),
        ("1,0\n2,100\n3,200\n1,300\n", "1,20\n2,120\n1,320\n", {}),
        ("1,23:59:50\n2,00:01:30\n3,00:03:10\n4,00:04:50\n", "1,00:00:10\n2,00:01:50\n4,00:05:10\n", {}),
    ],
)
def test_layouts(join, sent, received, options):
    source = join(sent, received, **options).sources[0]
    assert (source.aoi.mean().value, source.counts["lost"]) == (pytest.approx(310 / 3), 1)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=20)
@given(st.lists(st.none() | st.integers(1, 400), min_size=6, max_size=40), st.sampled_from([5, 16, 256]))
def test_a_join_gives_what_one_log_gives(delays, cycle):
    """Each of two sources has its own sequence numbers, which wrap around."""
    delays = [3, 3, *delays]
    log = pd.DataFrame(
        [("ab"[k % 2], k // 2 % cycle, 100 * k, delay and 100 * k + delay) for k, delay in enumerate(delays)],
        columns=["node", "seq", "sent", "received"],
    )
    receiver = log.dropna().drop(columns="sent").sort_values("received")
    joined = trace(log.drop(columns="received"), receiver=receiver)
    pd.testing.assert_frame_equal(joined.table(), trace(log).table())


@pytest.mark.parametrize(
    ("sent", "received", "message"),
    [
        ("1,0\n1,10\n2,100\n", "1,20\n2,120\n", "number 1 of line 1 of .*a.csv is used again on line 2"),
        ("1,0\n2,100\n1,200\n2,300\n1,400\n", "1,220\n2,320\n1,420\n", "used again"),
        ("1,0\n2,100\n1,200\n2,300\n", "2,120\n1,210\n1,220\n", "used again"),
        ("1,0\n2,100\n", "7,20\n8,120\n", "match no row"),
        ("1,0\n2,100\n3,200\n", "1,20\n2,90\n3,220\n", r"line 2 of .*b.csv is received \(90\).*skew"),
        ("seq,t\n1,0\n2,100\n", "seq,t,node\n1,20,a\n2,120,b\n", "--source"),
        ("seq,t\n1,0\n,100\n", "seq,t\n1,20\n", "line 3 of .*a.csv.*not a sequence number"),
        ("1,0\n2,100\n", "seq,t\n", "b.csv.*no rows"),
    ],
)
def test_what_cannot_be_joined(join, sent, received, message):
    with pytest.raises(ValueError, match=message):
        join(sent, received)


def test_a_reception_that_was_never_sent_gives_a_warning(join):
    with pytest.warns(UserWarning, match="1 of 3 receptions, the first on line 1"):
        assert "1 received but never sent" in join("1,0\n2,100\n", "0,5\n1,20\n2,120\n").summary
