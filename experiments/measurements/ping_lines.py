"""Classifying the lines of ping and fping by their numbers, addresses and signs, so that the language does not matter.

Non-ASCII text is first replaced by "~", so that the code page does not matter either. No console code page uses the
byte of a digit, "=", "<" or ":" within another character.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

EXCERPT_START = 100  # a log without a header is taken as an excerpt if its numbers begin here or later

_TO_ASCII = str.maketrans("\u00a0\u202f：，＝＜（）％。", "  :,=<()%.")
_NON_ASCII = re.compile(r"[^\x00-\x7f]+")
_TIMESTAMP = re.compile(
    r"\[?\d{9,}([.,]\d+)?\]?:? +"  # seconds since 1970
    r"|[^=]{0,32}?(?<![:\da-f])\d\d?:\d\d:\d\d(?![\da-f]|:[\da-f:])([.,]\d+)?"  # any date and a time, but no IPv6
    r"(z|[+-]\d\d:?\d\d| [ap]m\b)?(( [a-z]{3,5})? 20\d\d\b(?! bytes))?\]?[-:|>,; \t]*",  # zone and year
    re.I,
)
_ADDRESS = re.compile(
    r"(?<![\d.])\d{1,3}(?:\.[\dx*]{1,3}){3}(?!\d)"
    r"|(?<![\da-f:])(?:(?:[\da-f]{1,4}:){7}[\da-f]{1,4}|(?:[\da-f]{1,4}(?::[\da-f]{1,4})*)?::(?:[\da-f]{1,4}:?)*[\da-f])",
    re.I,
)
_NAME = re.compile(r"([\w.-]+) ?[\[(](?:[\w.-]+ \()?$")  # just before an address
# A name, a sign, a number, and the word after it, which may be a unit or the next name.
_FIELD = re.compile(r"([^\s=<]+) ?([=<]) ?(\d+(?:[.,]\d+)?)(?=\.?( ?~? ?[^\s\d=<,;/().]*))")
_SEQUENCE = re.compile(r"(?:seq|_req)[ =](\d+)", re.I)
_HOPS = ("ttl", "hlim")
_MILLISECONDS = {"us": 1e-3, "usec": 1e-3, "ns": 1e-6, "s": 1e3, "sec": 1e3}  # any other word is ms in its language
_COLOUR = re.compile(r"\x1b\[[\d;]*[a-zA-Z]")
_PROMPT = re.compile(
    r"\S*[>$%] |(PS )?[A-Z]:.*>|.*@.*[$#%]( |$)"  # a shell's prompt
    r"|(?i:ping6? (.* )?-[a-z]\b)"  # the command itself
    r"|\^C|\w+[-+]\w+$"  # a key, such as Control-Break
    r"|#|\([cC]\) |[-=*_]{3}|PATTERN"  # comments, banners and rules
)

_FPING = re.compile(r"(\S+) +: (.*)")
_FPING_REQUEST = re.compile(r"(duplicate for )?\[(\d+)\], (?:\d+ bytes, ([\d.]+) ms)?")
_FPING_SUMMARY = re.compile(r"xmt/rcv/%\w+ = (\d+)/(\d+)/")
_FPING_LIST = re.compile(r"(\d+(\.\d+)?|-)( (\d+(\.\d+)?|-))+")
_FPING_ONCE = re.compile(r"(\S+) is (?:alive \((\d+\.?\d*) ms\)|unreachable)")


class Header(NamedTuple):
    """The line with which a run of ping begins."""

    hosts: list[str]  # the target's name and address, as far as they are given
    first_number: int


class Reply(NamedTuple):
    """An echo reply. `number` is its sequence number, which Windows does not print."""

    host: str | None
    number: int | None
    time: float | None  # in ms
    is_bound: bool = False  # as in time<1ms, or a time of 0: `time` is then the bound
    is_duplicate: bool = False
    first_number: int | None = None  # of its run, if the line shows it


class Notice(NamedTuple):
    """A line that reports a timeout or an error for a numbered request."""

    host: str | None
    number: int


class Failure(NamedTuple):
    """What Windows prints in place of a reply: a sentence without numbers."""

    has_address: bool  # a router's "unreachable", which Windows counts as received


class Summary(NamedTuple):
    """The counts of requests and replies since the start of a run."""

    host: str | None
    sent: int
    received: int
    times: tuple[float, ...] = ()  # fping -C lists them


class Remark(NamedTuple):
    """Any other text. `is_expected` is True if it is known not to stand for a request."""

    hosts: list[str]
    is_expected: bool


Line = Header | Reply | Notice | Failure | Summary | Remark


class _Field(NamedTuple):
    """A part of a line such as `time=12.5 ms`."""

    name: str
    sign: str
    number: str
    next_word: str


def ping_lines(text: str) -> Iterator[tuple[int, Line]]:
    """The line number and the classification of each line that is not empty."""
    text = re.sub(r"(?<=\d)( ?)[µμ]s", r"\1us", _COLOUR.sub("", text).translate(_TO_ASCII))
    for number, line in enumerate(_NON_ASCII.sub("~", text).split("\n"), 1):
        line = line[:500].strip(' \t"')
        if timestamp := _TIMESTAMP.match(line):
            line = line[timestamp.end() :]
        # A ping that is killed leaves half a line, and the next run is appended to it.
        for part in re.split(r"(?<=.)(?=PING \S+ ?\()", line) if "PING" in line else [line]:
            if part:
                yield number, _fping(part) or _ping(part)


def _fping(line: str) -> Line | None:
    if once := _FPING_ONCE.match(line):
        return Summary(once[1], 1, 1, (float(once[2]),)) if once[2] else Summary(once[1], 1, 0)
    if not (found := _FPING.match(line)):
        return None
    host, rest = found.groups()
    if request := _FPING_REQUEST.match(rest):
        number = int(request[2])
        if not request[3]:
            return Notice(host, number)
        reply = _timed_reply(host, number, "=", request[3], 1, bool(request[1]))
        return reply._replace(first_number=0) if number < EXCERPT_START else reply
    if summary := _FPING_SUMMARY.match(rest):
        return Summary(host, int(summary[1]), int(summary[2]))
    if _FPING_LIST.fullmatch(rest) and re.search(r"[.-]", rest):
        times = tuple(float(time) for time in rest.split() if time != "-")
        return Summary(host, len(rest.split()), len(times), times)
    return None


def _ping(line: str) -> Line:
    address = _ADDRESS.search(line)
    host = address[0].lower() if address else None
    fields = [_Field(*found) for found in _FIELD.findall(line)]
    if fields and (reply := _reply(line, fields, host)):
        return reply
    if number := _SEQUENCE.search(line):
        is_truncated_reply = re.match(r"\d+ ", line) and len(line) - number.end() < 6
        return Remark([], True) if is_truncated_reply else Notice(None, int(number[1]))
    if not address and (summary := _summary(line, fields)):
        return summary
    hosts = _hosts(line, address)
    if _PROMPT.match(line):
        return Remark(hosts, True)
    has_numbers = bool(re.search(r"\d", re.sub(r"%\w+", "", _ADDRESS.sub("", line))))
    is_heading = line.endswith(":") or (line.endswith("~") and not re.search(r"^\d+ |: ", line))
    if has_numbers and (re.match(r"(?i)ping(?!:)", line) or (address and is_heading)):
        # Linux's iputils counts from 1. The others, whose header has a colon after the address, count from 0.
        counts_from_0 = re.search(r"^PING6\(|\)( from \S+)?: \d+ ", line)
        return Header(hosts or line.lower().split()[1:2], 0 if counts_from_0 else 1)
    is_sentence = re.search(r"[a-z~] ?\.$|~.?$", line, re.I) and not has_numbers
    if is_sentence or re.match(r"PING: .*\d\.$", line):
        return Failure(bool(address))
    return Remark(hosts, bool(fields) or line.endswith(":") or "%" in line or has_numbers)


def _reply(line: str, fields: list[_Field], host: str | None) -> Reply | None:
    """Windows gives size, time and TTL. The others give number, TTL and time. Over IPv6 Windows gives only the time."""
    names = [field.name.lower() for field in fields]
    has_hops = any(name.endswith(_HOPS) for name in names)
    sequence = _SEQUENCE.search(line)
    number = int(sequence[1]) if sequence else None
    ends_in_hops = names[-1].endswith(_HOPS)
    _, sign, time, unit = fields[-2] if ends_in_hops and len(fields) > 1 else fields[-1]
    unit = unit.strip().lower()
    if ends_in_hops:
        if len(fields) < 2:
            return None
        has_time = unit not in ("", *_HOPS) and (len(fields) > 2 or number is None)
    elif has_hops or (number is not None and len(fields) > 1):
        has_time = bool(unit)
        if not (has_time or has_hops):  # an error that quotes a number, as in (mtu = 1500)
            return None
        if number is None and len(fields) > 2 and fields[0].number.isdecimal() and re.match(r"\d+ ", line):
            number = int(fields[0].number)
    elif number is None and len(fields) == 1 and re.search(r"[:~].*\d ?~? ?(ms?|~.?)$", line):
        has_time = True
    else:
        return None
    is_duplicate = "DUP" in line
    if not has_time:
        return Reply(host, number, None, is_duplicate=is_duplicate)
    return _timed_reply(host, number, sign, time, _MILLISECONDS.get(unit, 1), is_duplicate)


def _timed_reply(host: str | None, number: int | None, sign: str, time: str, scale: float, is_duplicate: bool) -> Reply:
    integer, _, decimals = time.replace(",", ".").partition(".")
    value = float(f"{integer}.{decimals}")
    if value == 0:
        return Reply(host, number, scale * 10.0 ** -len(decimals), True, is_duplicate)
    return Reply(host, number, scale * value, sign == "<", is_duplicate)


def _summary(line: str, fields: list[_Field]) -> Summary | None:
    """Windows gives sent = received + lost. The others give sent, received and the percentage that they make."""
    if fields:
        counts = [int(count) for count in re.findall(r"= ?(\d+)", line)]
        is_times = "%" not in line and not re.search(r"\d[,.]?$", line)  # least, most and mean, each with its unit
        adds_up = len(counts) == 3 and counts[0] == counts[1] + counts[2]
        is_wrapped = len(counts) == 2 and counts[0] >= counts[1] and line.endswith(",")  # as in Italian
        if (adds_up or is_wrapped) and counts[0] and not is_times:
            return Summary(None, counts[0], counts[1])
    counts = [int(count) for count in re.findall(r"\d+", line)]
    percent = re.search(r"(\d+(?:[.,]\d+)?) ?~?%|% ?(\d+(?:[.,]\d+)?)", line)
    if len(counts) < 3 or not percent or re.match(r"\d+/\d+ ", line):  # the last is a status in mid-run
        return None
    sent, received = max(counts[:2]), min(counts[:2])
    lost = float((percent[1] or percent[2]).replace(",", "."))
    return Summary(None, sent, received) if sent and abs(lost - 100 * (1 - received / sent)) <= 1 else None


def _hosts(line: str, address: re.Match[str] | None) -> list[str]:
    if title := re.match(r"--- (\S+) ", line):
        return [title[1].lower(), *([address[0].lower()] if address else [])]
    if not address:
        return []
    if "-->" in line:  # macOS's ping6 gives its own address first
        return [_ADDRESS.findall(line)[-1].lower()]
    name = _NAME.search(line[: address.start()])
    return [*([name[1].lower()] if name else []), address[0].lower()]
