"""Logs whose columns are not quite times. A packet leaves every 100 and takes 20, so the mean age is 70."""

import pytest

from experiments import trace

EPOCH = 1_700_000_000_000
ROWS = [(EPOCH + 100 * k, EPOCH + 100 * k + 20) for k in range(8)]


def table(rows, header="sent,received\n"):
    return header + "".join(",".join(map(str, row)) + "\n" for row in rows)


def age(log):
    (source,) = log.sources.values()
    return source.aoi.mean().value


@pytest.mark.parametrize(
    ("name", "mean", "message"),
    [
        ("unset-first-stamp.csv", 70, "line 2"),
        ("cut-last-line.csv", 70, "line 10, the last, is truncated"),
        ("lost-minus-one.csv", 84.285714, "lost packet: 1 such, from line 5"),
        ("repeated-header.csv", 70, ""),
        ("time-of-day.csv", 0.52, ""),
        ("nbsp-label.csv", 70, ""),
    ],
)
def test_sample_files(files, warned, name, mean, message):
    assert age(trace(files / name)) == pytest.approx(mean)
    assert message in warned() if message else not warned()


def test_sample_files_that_have_no_age(files):
    with pytest.raises(ValueError, match="is a counter"):
        trace(files / "seq-and-time.csv")
    with pytest.raises(ValueError, match=r"far exceed.*different clocks"):
        trace(files / "different-clocks.csv", "field.header.stamp", "%time")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table([(b, k) for k, (_, b) in enumerate(ROWS)], ""), "is a counter"),
        (table([(k + 1, 0.02 * k) for k in range(8)], ""), "is a counter"),
        (table([(k + 1, 500 * k + 20) for k in range(8)], ""), "is a counter"),
        (table([(20 + k % 3 / 7, b) for k, (_, b) in enumerate(ROWS)], ""), "holds no times"),
        (table([(a, 512) for a, _ in ROWS]), "holds no times"),
        (table([(a / 1000, b) for a, b in ROWS]), "different units, a factor 1,000 "),
        (table([(a * 10**6, b) for a, b in ROWS]), "different units, a factor 1,000,000 "),
        (table([(a, b - EPOCH) for a, b in ROWS]), "line 2.*different clocks"),
        (table([(b, a) for a, b in ROWS]), "swapped"),
        (table([*ROWS[:3], (EPOCH + 300, 17000), *ROWS[4:]]), "line 5.*damaged"),
        (table([*ROWS[:3], (EPOCH + 300, 2**64 - 1)]), "line 5.*too large for one clock"),
        (
            table([("a", *row) for row in ROWS] + [("b", a - EPOCH, b) for a, b in ROWS], "node,sent,received\n"),
            "line 10.*different clocks",
        ),
    ],
)
def test_what_cannot_be_times_is_refused(write, text, message):
    with pytest.raises(ValueError, match=message):
        trace(write(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table([(a, b + 60_000) for a, b in ROWS]), "exceed the log's span"),
        (table([(10_000 * k, 10_000 * k + 3600.02) for k in range(8)], "sent_s,received_s\n"), "time zones"),
        (table([(5000, EPOCH), *ROWS]), "line 2 .* such outliers"),
        (table([*ROWS, (EPOCH + 800, 9 * EPOCH)]), "line 10 .* such outliers"),
        (table(ROWS + ROWS), "start again on line 10"),
    ],
)
def test_implausible_times_give_a_warning(write, text, message):
    with pytest.warns(UserWarning, match=message):
        trace(write(text))


@pytest.mark.parametrize(
    "rows",
    [
        [(k, k + 1) for k in range(20)],  # slots
        [(k, 3 * k + 1) for k in range(20)],  # an overloaded queue
        [(0, 50), *((k, k + 1) for k in range(1, 20))],  # the first packet is served last
        ROWS[4:] + ROWS[:4],
        ROWS[::-1],
        [(k, k + 15) for k in range(20)],
    ],
)
def test_unusual_but_plausible_times_give_no_warning(write, warned, rows):
    assert trace(write(table(rows))).sources[0].counts["generated"] == len(rows)
    assert not warned()


@pytest.mark.parametrize("mark", ["-1", "0", "-1.0", "-999"])
@pytest.mark.parametrize("start", [0, EPOCH])
def test_placeholders_for_a_loss(write, mark, start):
    rows = [(start + 100 * k, mark if k == 3 else start + 100 * k + 20) for k in range(8)]
    with pytest.warns(UserWarning, match="lost packet"):
        log = trace(write(table(rows)))
    assert (age(log), log.sources[0].counts["lost"]) == (pytest.approx(590 / 7), 1)


@pytest.mark.parametrize("row", [(0, EPOCH + 350), (-1, EPOCH + 350), (0, 0), (0, "")])
def test_unset_timestamps(write, row):
    with pytest.warns(UserWarning, match="line 6 .*unset"):
        log = trace(write(table([*ROWS[:4], row, *ROWS[4:]])))
    assert (age(log), log.sources[0].delay.mean().value, log.sources[0].counts["generated"]) == (70, 20, 8)


def test_placeholders_among_dates(write, warned):
    rows = [(f"2024-03-01T10:00:0{k}Z", f"2024-03-01T10:00:0{k}.5Z") for k in range(4)]
    log = trace(write(table([("1970-01-01T00:00:00Z", rows[0][0]), *rows, (rows[-1][1], -1)])))
    assert (age(log), log.sources[0].counts["lost"]) == (1, 1)
    assert "line 2" in warned()


@pytest.mark.parametrize(
    "text",
    [
        table([(f"{a / 1000:.3f}", f"{b / 1000:.3f}") for a, b in ROWS]),
        table([(*row, "sensor_a") for row in ROWS], "sent,received,source\n"),
        table([(f'"2024-03-01T10:00:0{k}.00Z"', f'"2024-03-01T10:00:0{k}.20Z"') for k in range(8)]),
        "".join(f'{{"sent": {a}, "received": {b}}}\n' for a, b in ROWS),
    ],
    ids=["seconds", "label", "quoted", "json"],
)
def test_a_log_may_stop_anywhere_in_its_last_line(write, warned, text):
    complete = age(trace(write(text.rstrip())))
    assert not warned()
    for end in range(text.rindex("\n", 0, -1) + 2, len(text) - 1):
        if not text[:end].endswith(","):  # which cannot be distinguished from an empty cell
            log = trace(write(text[:end]))
            assert (age(log), "1 cut short" in log.summary) == (pytest.approx(complete), True), text[end - 30 : end]
