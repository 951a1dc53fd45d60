import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments import trace

PLAIN = "generated,received\n0,1\n2,3\n1,4\n4,7\n"
HALVED = "generated;received\n0;0,5\n1;1,5\n0,5;2\n2;3,5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, **options):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return trace(tmp_path / "log.csv", *columns, **options)

    return read


def ages(log):
    (source,) = log.sources.values()
    return source.aoi.mean().value, source.peak.mean().value, source.counts["stale"]


def dated(form):
    return "sent,received\n" + "".join(
        f'"{form.format(a)}","{form.format(b)}"\n' for a, b in [(0, 1), (2, 3), (1, 4), (4, 7)]
    )


@pytest.mark.parametrize(
    ("content", "scale"),
    [
        *((PLAIN.encode(code), 1) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *((PLAIN.replace(",", mark), 1) for mark in (";", "\t", " , ", "   ", "|")),
        *((PLAIN.replace("\n", end), 1) for end in ("\r\n", "\r", "\n\n", "\n,\n", ",\n")),
        *((title + PLAIN, 1) for title in ("Run 3\n\n", "Run,3\n", "Trial; March, 2024\n", "# a, b\n", "sep=,\n", "#")),
        (PLAIN.upper().rstrip(), 1),
        (PLAIN.split("\n", 1)[1], 1),
        ("Run 3\n" + PLAIN.split("\n", 1)[1], 1),
        (PLAIN.replace("received\n", "received\nms,ms\n"), 1),
        (PLAIN + "5,NA\n6,\n7\n8,null\n", 1),
        (PLAIN.replace("received\n", "received\n-1,\n"), 1),
        ('note,RxTime,TxTime\na,1,0\nb,3,2\n"c,d",4,1\ne,7,4\n', 1),
        ("a,0,1\na,2,3\na,1,4\na,4,7\n", 1),
        (HALVED, 0.5),
        (PLAIN.replace("0,1", "1e-300,1." + "0" * 80 + "1"), 1),
        (HALVED.replace(";", "\t"), 0.5),
        (HALVED.split("\n", 1)[1], 0.5),
        ('generated,received\n0,"0,5"\n1,"1,5"\n"0,5",2\n2,"3,5"\n', 0.5),
        ("generated;received\n0;1.000,0\n2.000;3.000\n1.000;4 000\n4'000;7000\n", 1000),
        ("generated,received\n0,1e-9\n2E-9,3e-9\n1e-9,4e-9\n4e-9,7e-9\n", 1e-9),
        (dated("2024-03-01T10:00:0{}+01:00"), 1),
        (dated("2024-03-01 10:00:00.00{}+0100"), 1e-3),
        (dated("2024-03-01t10:00:00,00000000{} z"), 1e-9),
        (dated("2024-03-01T10:00:0{}Z").replace("10:00:03Z", "12:00:03+02:00"), 1),
    ],
)
def test_files_as_people_save_them(read, content, scale):
    assert ages(read(content)) == pytest.approx((8 / 3 * scale, 4 * scale, 1), rel=1e-12, abs=0)


@given(st.permutations([(0, 1), (2, 3), (1, 4), (4, 7)]), st.sampled_from([0, 1_700_000_000, 10**18, 10**25]))
def test_order_and_origin_change_nothing(read, rows, origin):
    log = read("generated,received\n" + "".join(f"{origin}.{a},{origin}.{b}\n" for a, b in rows))
    assert ages(log) == pytest.approx((0.8 / 3, 0.4, 1), rel=1e-14) and log.sources[0].peak.sf(0.3).value == 0.5


@given(
    st.lists(st.tuples(st.floats(-1e6, 1e6), st.floats(0, 1e3)), min_size=2, max_size=9), st.sampled_from(["", ".18e"])
)
def test_any_float_is_read_to_18_digits_of_the_span(read, packets, form):
    rows = [(0.0, 1.0), (2.0, 3.0), *((generated, generated + delay) for generated, delay in packets)]
    with warnings.catch_warnings(action="ignore"):
        log = read("generated,received\n" + "".join(f"{a:{form}},{b:{form}}\n" for a, b in rows))
    assert log.sources[0].delay.mean().value == pytest.approx(sum(b - a for a, b in rows) / len(rows), abs=1e-9)


def test_nanoseconds_survive_an_empty_cell(read):
    log = read(
        "gen,rx\n1556559573141592653,1556559573141592655\n1556559573141592654,\n1556559573141592660,1556559573141592662\n"
    )
    assert (log.sources[0].delay.mean().value, log.sources[0].counts["lost"], ages(log)[1]) == (2, 1, 9)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "\n5.0,4.9\n", r"line 7 .*4\.9.*5\.0.*clock skew"),
        (PLAIN + "5,soon\n", "line 6, column 'received': 'soon'"),
        (PLAIN.replace("0,1", "#REF!,1"), "line 2, column 'generated'"),
        (PLAIN + "5,inf\n", "line 6.*finite"),
        (PLAIN + "5,6,7\n", "line 6 has 3 cells"),
        (PLAIN.replace("generated", "alpha"), r"'alpha' \(0\), 'received' \(1\).*--generated"),
        (PLAIN.replace("ted,", "ted_s,").replace("ved", "ved_ms"), "different units"),
        ("generated\treceived\n1,000\t1,500\n2,000\t2,500\n", "line 2.*--decimal"),
        ("generated;received\n0.5;1,5\n2;3\n", "line 2.*'1,5'"),
        ("sent,received\n01/02/2024 10:00,01/02/2024 10:01\n", "ISO date"),
        ("sent,received\n2024-03-01T10:00:00Z,2024-03-01T10:00:01\n", "with a zone"),
        ("sent,received\n2024-03-01T10:00:00Z,1709287201\n", "dates with a zone and the other numbers"),
        ("node,device,sent,received\na,b,0,1\n", "--source"),
        (b"PK\x03\x04", "spreadsheet"),
        ("", "no numbers"),
    ],
)
def test_what_cannot_be_read_names_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_every_row_is_counted(read):
    with warnings.catch_warnings(record=True, action="always") as caught:
        log = read("Title\n" + PLAIN + "\nNA,9\nTotal,24\n")
    assert "Rows: 4; skipped: 1 above the header, 1 empty or comment, 1 summary, 1 without a generation" in log.summary
    assert len(caught) == 2


@pytest.mark.parametrize(("header", "unit"), [("S.Sent,S.Received", "the file's own unit"), ("txMs,rx [ms]", "ms")])
def test_the_unit_is_named_only_where_the_names_give_it(read, header, unit):
    assert read(PLAIN.replace("generated,received", header)).unit == unit


def test_legacy_code_pages(read):
    text = "source,generated,received\nДом,0,1\nДом,2,3\n"
    assert list(read(text.encode("cp1251"), encoding="cp1251").sources) == ["Дом"]
    with pytest.warns(UserWarning, match="--encoding"):
        assert list(read(text.replace("Дом", "Café€").encode("cp1252")).sources) == ["Café€"]


def test_labels_stay_text(aoi):
    labels = ["=1+1", "<b>", "[red]x[/]", "$a_$", "NA", "007", "\x1b[2J"]
    Path("log.csv").write_text("source,generated,received\n" + "".join(f"{s},0,1\n{s},2,3\n" for s in labels))
    assert {row["source"] for row in json.loads(aoi("trace log.csv --format json --plot age.png").stdout)} == set(
        labels
    )
    assert "\n'=1+1," in aoi("trace log.csv --format csv").stdout
    shown = aoi("trace log.csv").stdout
    assert "[red]x[/]" in shown and "\x1b" not in shown


def test_a_simulated_log_reads_back_the_same(aoi):
    queue = "--arrivals 'exponential(1)' --arrivals 'deterministic(0.7)' --service 'gamma(0.5, 2)'"
    queue += " --capacity 3 --preempt 0.3 --loss 0.1"
    simulated = aoi(f"simulate {queue} --packets 5e4 --seed 1 --log log.csv --tail 2.05 --quantile 0.9 --format json")
    measured = aoi("trace log.csv --tail 2.05 --quantile 0.9 --format json --plot age.png")
    first, second = (
        {tuple(row.values())[:4]: row["value"] for row in json.loads(r.stdout)} for r in (simulated, measured)
    )
    second = {key: value for key, value in second.items() if key[2] != "generated"}
    assert len(second) == 30 and second == pytest.approx({key: first[key] for key in second}, rel=1e-9)


def test_umts_updates(public_data):
    log = trace(public_data / "umts-updates.csv", "S.Client.Detection.Time")
    for label, known in {"dev_10": (182, 2, 461.229648, 715.949721), "dev_2": (193, 1, 379.931715, 635.952880)}.items():
        source = log.sources[label]
        found = source.counts["generated"], source.counts["stale"], source.aoi.mean().value, source.peak.mean().value
        assert found == pytest.approx(known, abs=1e-6)
    assert log.unit == "ms"


def test_a_penalty(aoi):
    Path("log.csv").write_text("sent,received\n0,1\n2,3\n4,5\n")  # the age is uniform from 1 to 3
    rows = json.loads(aoi("trace log.csv --penalty x**2 --format json").stdout)
    assert next(row["value"] for row in rows if row["statistic"] == "penalty:x**2") == pytest.approx(13 / 3)


def test_a_long_log_is_measured_in_pieces(monkeypatch):
    """Shuffled rows with ties and stale deliveries, against the age at the middle of each unit of time."""
    monkeypatch.setattr("simulate.statistics.sample._PIECE", 7)
    rng = np.random.default_rng(1)
    sent = rng.permutation(200)
    received = sent + rng.integers(1, 5, 200)
    last_fresh = received[sent.argmax()]
    ages = [now + 0.5 - sent[received <= now].max() for now in range(received.min(), last_fresh)]
    log = trace(pd.DataFrame({"sent": sent, "received": received}))
    assert log.sources[0].aoi.mean().value == pytest.approx(np.mean(ages), rel=1e-12)
