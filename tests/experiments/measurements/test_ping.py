import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments.measurements.delays import read_delays

TIMES = [21, 25, None, 19, 32, None, None, 24, 28, 22]
ANSWERED = [time for time in TIMES if time]
HOST = "192.0.2.1"

# The code pages; then header, reply, timeout, unreachable, title, summary and the two lines of times.
WINDOWS = {
    "cp437": """Pinging {h} with 32 bytes of data:|Reply from {h}: bytes=32 time={t}ms TTL=57|Request timed out.|
        Reply from 192.0.2.9: Destination host unreachable.|Ping statistics for {h}:|
        Packets: Sent = {s}, Received = {r}, Lost = {l} ({p}% loss),|Approximate round trip times in milli-seconds:|
        Minimum = 32ms, Maximum = 19ms, Average = 13ms""",
    "cp850 cp1252": """Envoi d’une requête 'Ping'  {h} avec 32 octets de données\xa0:|
        Réponse de {h}\xa0: octets=32 temps={t}\xa0ms TTL=57|Délai d’attente de la demande dépassé.|
        Réponse de 192.0.2.9\xa0: Impossible de joindre l’hôte de destination.|Statistiques Ping pour {h}:|
        Paquets\xa0: envoyés = {s}, reçus = {r}, perdus = {l} (perte {p}%),|
        Durée approximative des boucles en millisecondes :|Minimum = 19ms, Maximum = 32ms, Moyenne = 24ms""",
    "cp850": """Ping wird ausgeführt für {h} mit 32 Bytes Daten:|Antwort von {h}: Bytes=32 Zeit={t}ms TTL=57|
        Zeitüberschreitung der Anforderung.|Antwort von 192.0.2.9: Zielhost nicht erreichbar.|Ping-Statistik für {h}:|
        Pakete: Gesendet = {s}, Empfangen = {r}, Verloren = {l}|({p}% Verlust),|Ca. Zeitangaben in Millisek.:|
        Minimum = 19ms, Maximum = 32ms, Mittelwert = 24ms""",
    "cp858": """Haciendo ping a {h} con 32 bytes de datos:|Respuesta desde {h}: bytes=32 tiempo={t}ms TTL=57|
        Tiempo de espera agotado para esta solicitud.|Respuesta desde 192.0.2.9: Host de destino inaccesible.|
        Estadísticas de ping para {h}:|Paquetes: enviados = {s}, recibidos = {r}, perdidos = {l}|({p}% perdidos),|
        Tiempos aproximados de ida y vuelta en milisegundos:|Mínimo = 19ms, Máximo = 32ms, Media = 24ms""",
    "cp1252": """Esecuzione di Ping {h} con 32 byte di dati:|Risposta da {h}: byte=32 durata={t}ms TTL=57|
        Richiesta scaduta.|Risposta da 192.0.2.9: Host di destinazione non raggiungibile.|Statistiche Ping per {h}:|
        Pacchetti: Trasmessi = {s}, Ricevuti = {r},|Persi = {l} ({p}% persi),|Tempo approssimativo in millisecondi:|
        Minimo = 19ms, Massimo =  32ms, Medio =  24ms""",
    "cp852 cp1250": """Badanie {h} z 32 bajtami danych:|Odpowiedź z {h}: bajtów=32 czas={t}ms TTL=57|
        Upłynął limit czasu żądania.|Odpowiedź z 192.0.2.9: Host docelowy jest nieosiągalny.|
        Statystyka badania ping dla {h}:|Pakiety: Wysłane = {s}, Odebrane = {r}, Utracone = {l}|({p}% straty),|
        Szacunkowy czas błądzenia pakietów w millisekundach:|Minimum = 19 ms, Maksimum = 32 ms, Czas średni = 13 ms""",
    "cp857": """{h} yoklanıyor32 bayt veri ile:|{h} cevabı: bayt=32 süre={t}ms TTL=57|İstek zaman aşımına uğradı.|
        192.0.2.9 cevabı: Hedef ana bilgisayara ulaşılamıyor.|{h} için Ping istatistiği:|
        Paket: Giden = {s}, Gelen = {r}, Kaybolan = {l} (%{p} kayıp),|Mili saniye türünden yaklaşık tur süreleri:|
        En Az = 19ms, En Çok = 32ms, Ortalama = 24ms""",
    "cp866 cp1251": """Обмен пакетами с {h} по с 32 байтами данных:|Ответ от {h}: число байт=32 время={t}мс TTL=57|
        Превышен интервал ожидания для запроса.|Ответ от 192.0.2.9: Заданный узел недоступен.|Статистика Ping для {h}:|
        Пакетов: отправлено = {s}, получено = {r}, потеряно = {l}|({p}% потерь)|
        Приблизительное время приема-передачи в мс:|Минимальное = 32мсек, Максимальное = 19 мсек, Среднее = 13 мсек""",
    "cp932 euc_jp": """{h} に ping を送信しています 32 バイトのデータ:|{h} からの応答: バイト数 =32 時間 ={t}ms TTL=57|
        要求がタイムアウトしました。|192.0.2.9 からの応答: 宛先ホストに到達できません。|{h} の ping 統計:|
        パケット数: 送信 = {s}、受信 = {r}、損失 = {l} ({p}% の損失)、|ラウンド トリップの概算時間 (ミリ秒):|
        最小 = 19ms、最大 = 32ms、平均 = 24ms""",
    "gbk": """正在 Ping {h} 具有 32 字节的数据:|来自 {h} 的回复: 字节=32 时间={t}ms TTL=57|请求超时。|
        来自 192.0.2.9 的回复: 无法访问目标主机。|{h} 的 Ping 统计信息:|
        数据包: 已发送 = {s}，已接收 = {r}，丢失 = {l} ({p}% 丢失)，|往返行程的估计时间(以毫秒为单位):|
        最短 = 19ms，最长 = 32ms，平均 = 24ms""",
    "cp950": """Ping {h} (使用 32 位元組的資料):|回覆自 {h}: 位元組=32 時間={t}ms TTL=57|要求等候逾時。|
        回覆自 192.0.2.9: 目的地主機無法連線。|{h} 的 Ping 統計資料:|
        封包: 已傳送 = {s}，已收到 = {r}, 已遺失 = {l} ({p}% 遺失)，|大約的來回時間 (毫秒):|
        最小值 = 19ms，最大值 = 32ms，平均 = 24ms""",
    "cp949": """Ping {h} 32바이트 데이터 사용:|{h}의 응답: 바이트=32 시간={t}ms TTL=57|요청 시간이 만료되었습니다.|
        192.0.2.9의 응답: 대상 호스트에 연결할 수 없습니다.|{h}에 대한 Ping 통계:|
        패킷: 보냄 = {s}, 받음 = {r}, 손실 = {l} ({p}% 손실),|왕복 시간(밀리초):|
        최소 = 19ms, 최대 = 32ms, 평균 = 24ms""",
}
# The first number; then header, reply and summary.
IPUTILS = "PING {h} ({h}) 56(84) bytes of data."
UNIX = {
    "linux": (1, IPUTILS, "64 bytes from {h}: icmp_seq={n} ttl=57 time={t} ms", "{s} packets, {r} received, {p}% loss"),
    "old": (1, IPUTILS, "64 bytes from a.example ({h}): icmp_req={n} ttl=57 time={t} ms", "{s} sent, {r} got, {p}%"),
    "french": (
        1,
        "PING {h} ({h}) 56(84) octets de données.",
        "64\xa0octets de {h}\xa0: icmp_seq={n} ttl=57 temps={t},0\xa0ms",
        "{s} paquets transmis, {r} reçus, {p},0\xa0% paquets perdus, temps 9012\xa0ms",
    ),
    "czech": (1, IPUTILS, "64 bajtů od {h}: pořadí={n} TTL=57 čas={t},0 ms", "{s} paketů, {r} přijato, {p}% ztráta"),
    "turkish": (1, IPUTILS, "64 bayt, {h}'den: icmp_seq={n} ttl=57 zaman={t} ms", "{s} paket, {r} alındı, %{p} kayıp"),
    "chinese": (
        1,
        "PING {h} ({h}) 56(84) 字节的数据。",
        "64 字节，来自 {h}: icmp_seq={n} ttl=57 时间={t} 毫秒",
        "已发送 {s} 个包， 已接收 {r} 个包, {p}% 包丢失, 耗时 9012 毫秒",
    ),
    "japanese": (
        1,
        "PING {h} ({h}) 56(84) バイトのデータ",
        "64 バイト応答 送信元 {h}: icmp_seq={n} ttl=57 時間={t}ミリ秒",
        "送信パケット数 {s}, 受信パケット数 {r}, {p}% packet loss, time 9012ms",
    ),
    "busybox": (
        0,
        "PING {h} ({h}): 56 data bytes",
        "64 bytes from {h}: seq={n} ttl=57 time={t}.000 ms",
        "{s} packets transmitted, {r} packets received, {p}% packet loss",
    ),
    "macos6": (
        0,
        "PING6(56=40+8+8 bytes) 2001:db8::9 --> 2001:db8::1",
        "16 bytes from 2001:db8::1, icmp_seq={n} hlim=57 time={t}.000 ms",
        "{s} packets transmitted, {r} packets received, {p}.0% packet loss",
    ),
}


def counts(sent, received):
    return {"s": sent, "r": received, "l": sent - received, "p": 100 * (sent - received) // sent}


def windows(times=TIMES, language="cp437", host=HOST):
    """The header, the requests' lines and the summary. Every second loss is an "unreachable"."""
    header, reply, timeout, unreachable, *summary = (part.strip(" \n") for part in WINDOWS[language].split("|"))
    lines = [reply.format(h=host, t=t) if t else unreachable if k % 2 else timeout for k, t in enumerate(times)]
    summary = "\n".join(summary).format(h=host, **counts(len(times), len(times) - lines.count(timeout)))
    return f"\n{header.format(h=host)}\n", "\n".join(lines) + "\n", f"\n{summary}\n"


def unix(times=TIMES, system="linux", host=HOST, skip=0):
    first, header, reply, summary = UNIX[system]
    lines = [reply.format(h=host, n=n % 65536, t=t) + "\n" for n, t in enumerate(times, first + skip) if t]
    summary = summary.format(**counts(len(times) + skip, len(lines)))
    return header.format(h=host) + "\n", "".join(lines), f"^C\n--- {host} ping ---\n{summary}\nrtt = 19/24/32/4 ms\n"


@pytest.fixture
def read(write):
    def read(*parts, code="utf-8", host=None):
        samples, _, facts, _ = read_delays(write("".join(parts).encode(code, "replace")), host=host)
        return samples.tolist(), facts["sent"], facts["loss"]

    return read


@pytest.mark.parametrize("language", WINDOWS)
def test_windows_in_any_language_and_code_page(read, warned, language):
    header, lines, summary = (part.replace("\n", "\r\n") for part in windows(language=language))
    for code in ["utf-8", "utf-16", *language.split()]:
        assert read(header, lines, summary, code=code) == (ANSWERED, 10, 0.3), code
        assert read(header, lines, code=code) == (ANSWERED, 10, 0.3), code
        assert read(header, lines, header, lines, summary, header, lines, code=code) == (ANSWERED * 3, 30, 0.3), code
        assert read(lines, summary, lines, summary, code=code) == (ANSWERED * 2, 20, 0.3), code
    assert not warned()


@pytest.mark.parametrize("language", WINDOWS)
def test_windows_over_ipv6_gives_only_the_time(read, language):
    header, lines, summary = windows(language=language, host="2001:db8::1")
    lines = "\n".join(line.replace(" TTL=57", "") for line in lines.split("\n"))
    for size in (
        "bytes",
        "byte",
        "octets",
        "Bytes",
        "bajtów",
        "bayt",
        "число байт",
        "バイト数 ",
        "字节",
        "位元組",
        "바이트",
    ):
        lines = lines.replace(f"{size}=32 ", "")
    for code in ["utf-8", *language.split()]:
        assert read(header, lines, summary, code=code) == read(header, lines, code=code) == (ANSWERED, 10, 0.3)


@pytest.mark.parametrize("language", WINDOWS)
@pytest.mark.parametrize("key", ["Control-Break", "STRG-UNTBR", ""])
def test_an_interim_summary_is_not_added(read, language, key):
    header, lines, interim = windows(language=language)
    final = windows(TIMES * 2, language)[2]
    assert read(header, lines, interim, key, "\n", lines, final, "Control-C\n^C\nC:\\>") == (ANSWERED * 2, 20, 0.3)
    assert read(header, lines, interim, key, "\n", lines) == (ANSWERED * 2, 20, 0.3)


@pytest.mark.parametrize("system", UNIX)
def test_unix_in_any_language(read, warned, system):
    header, lines, summary = unix([None, *TIMES, None], system)
    assert read(header, lines, summary) == (ANSWERED, 12, 5 / 12)
    assert read(header, lines) == (ANSWERED, 11, 4 / 11)
    assert read(lines, summary, lines, summary) == (ANSWERED * 2, 24, 5 / 12)
    assert read(header, lines, header, lines, summary) == (ANSWERED * 2, 23, 9 / 23)
    assert not warned()


@pytest.mark.parametrize(
    "timestamp",
    ["[1595102942.853155] ", "2024-03-01 10:00:00 ", "Fri Mar  1 10:00:00 CET 2024: ", "3/1/2024 1:00:00 PM - "],
)
@pytest.mark.parametrize("make", [windows, unix])
def test_timestamps_before_each_line(read, timestamp, make):
    for parts in (make(), make()[:2]):
        assert read(*(timestamp + line for line in "".join(parts).splitlines(True))) == (ANSWERED, 10, 0.3)


@given(
    st.lists(st.tuples(st.lists(st.none() | st.integers(1, 150), max_size=12), st.booleans()), min_size=1, max_size=4),
    st.sampled_from([*WINDOWS, *UNIX]),
)
def test_any_runs_add_up(read, runs, system):
    make = windows if system in WINDOWS else unix
    parts = [part for times, is_cut in runs for part in make([*times, 7], system)[: 2 if is_cut else 3]]
    requests = [time for times, _ in runs for time in [*times, 7]]
    assert read(*parts) == (list(filter(None, requests)), len(requests), requests.count(None) / len(requests))


def test_numbers_wrap(read):
    header, start, _ = unix([5] * 5)
    assert read(unix(skip=65530)[1]) == (ANSWERED, 10, 0.3)
    assert read(header, start, unix(skip=65530)[1], unix(skip=100_000)[1])[:2] == ([5] * 5 + ANSWERED * 2, 100_010)


def test_a_restart_shows_without_its_header(read):
    lines = unix()[1]
    assert read(lines, lines) == (ANSWERED * 2, 20, 0.3)
    assert read(unix(skip=40_000)[1], lines) == (ANSWERED * 2, 20, 0.3)


def test_late_replies_and_duplicates_are_no_restart(read):
    line = "64 bytes from 192.0.2.1: icmp_seq={} ttl=57 time={} ms\n".format
    replies = [
        line(1, 5),
        line(3, 6),
        line(2, 1500),
        line(3, 600),
        line(4, 7),
        line(1, 3100),
        line(2, 2100),
        line(5, 8),
    ]
    assert read(*replies) == read(unix()[0], *replies) == ([5, 6, 1500, 7, 8], 5, 0)


def test_a_killed_run_leaves_half_a_line(read):
    header, lines, summary = unix()
    assert read(header, lines, "64 bytes from 192.0.2.1: icmp_seq=1", header, lines, summary) == (ANSWERED * 2, 20, 0.3)


def test_what_surrounds_a_run_is_no_request(read, warned):
    banner = "Microsoft Windows [Version 10.0]\n(c) Microsoft Corporation. All rights reserved.\nFrom the kitchen.\n"
    header, lines, _ = windows()
    assert read(banner, "C:\\>ping -t 192.0.2.1", header, lines, "^C\nPress any key . . .") == (ANSWERED, 10, 0.3)
    header, lines, _ = unix()
    error = "From 192.0.2.9 icmp_seq=11 Frag needed and DF set (mtu = 1400)\n"
    assert read("ping 192.0.2.1 -c 99\n", header, f"\x1b[32m{lines}\x1b[0m", error) == (ANSWERED, 11, 4 / 11)
    assert not warned()
    assert read(header, header, lines) == (ANSWERED, 10, 0.3)
    assert "1 runs show nothing but their header" in warned()


def test_a_status_in_mid_run_is_no_summary(read):
    header, lines, summary = unix()
    assert read(header, lines, "7/10 packets, 30% loss, min/avg/ewma/max = 19/24/24/32 ms\n", summary)[1:] == (10, 0.3)


@pytest.mark.parametrize(
    "text",
    [
        windows(ANSWERED)[1],
        windows()[0] + "no answer\n" + windows(ANSWERED)[1],
        unix([None, None, *ANSWERED])[1],
        "".join(unix([time])[1] for time in ANSWERED),
        windows()[0] + windows(ANSWERED[:3])[1] + "moved the antenna\n" + windows(ANSWERED[3:])[1],
    ],
)
def test_an_unknown_loss_is_not_zero(read, text):
    with pytest.warns(UserWarning, match="loss is unknown"):
        assert read(text) == (ANSWERED, None, None)


def test_an_unknown_loss_is_printed_so(aoi, write):
    path = write(windows(ANSWERED)[1])
    assert "loss unknown" in " ".join(aoi(f"fit {path} --method moments").stdout.split())
    assert json.loads(aoi(f"fit {path} --method moments --format json").stdout)[0]["loss"] is None


def test_an_excerpt_has_the_loss_of_its_summary(read):
    with pytest.warns(UserWarning, match="7 requests were answered, but the log has 2 times"):
        assert read(unix(TIMES[:2])[1], unix()[2]) == ([21, 25], 10, 0.3)


@pytest.mark.parametrize("parts", [("old",), ("old", "summary"), ("list",), ("old", "list")])
def test_fping(read, parts):
    forms = {
        "old": "".join(f"a.example : [{n}], 84 bytes, {t}.0 ms (2 avg, 0% loss)\n" for n, t in enumerate(TIMES) if t)
        + "a.example : duplicate for [9], 84 bytes, 99.0 ms\n",
        "summary": "\na.example : xmt/rcv/%loss = 10/7/30%, min/avg/max = 19.0/24.4/32.0\n",
        "list": "a.example : " + " ".join(f"{t}.00" if t else "-" for t in TIMES) + "\n",
    }
    text = "".join(forms[part] for part in parts)
    assert read(text) == (ANSWERED, 10, 0.3)
    assert read(text, text) == (ANSWERED * 2, 20, 0.3)
    both = "".join(line + line.replace("a.example", "b.example") for line in text.splitlines(True))
    assert read(both, host="b.example") == (ANSWERED, 10, 0.3)
    with pytest.raises(ValueError, match="2 hosts"):
        read(both)


def test_interleaved_hosts(read):
    near, far = ("".join(unix(times, host=host)) for times, host in [(TIMES, HOST), (TIMES[::-1], "192.0.2.2")])
    lines = [line for pair in zip(near.splitlines(True)[:8], far.splitlines(True), strict=False) for line in pair]
    assert read(*lines, host=HOST) == (ANSWERED, 10, 0.3)


def test_two_hosts(aoi, files):
    path = files / "ping-two-hosts.txt"
    message = aoi(f"fit {path}", status=2).stderr
    assert all(part in message for part in ["2 hosts", "--host", "mean 22 ms", "mean 220 ms"])
    assert json.loads(aoi(f"fit {path} --host 198.51.100.7 --format json").stdout)[0]["sample_mean"] == 220
    assert "no host" in aoi(f"fit {path} --host 192.0.2.77", status=2).stderr


@pytest.mark.parametrize(
    ("name", "runs"),
    [
        *(
            (f"ping-{name}", 1)
            for name in ("chinese-summary", "german-cut", "first-lost-cut", "korean-cp949", "russian")
        ),
        ("fping", 1),
        ("ping-restarted", 2),
        ("ping-killed-then-full", 2),
    ],
)
def test_sample_files(files, warned, name, runs):
    samples, _, facts, _ = read_delays(files / f"{name}.txt")
    assert (samples.tolist(), facts["runs"], facts["sent"], facts["loss"]) == (ANSWERED * runs, runs, 10 * runs, 0.3)
    assert not warned()


def test_duplicates_without_a_mark(files):
    samples, _, facts, _ = read_delays(files / "ping-macos-duplicates.txt")
    assert (samples.tolist(), facts["sent"], facts["skipped"]) == ([2, 3, 4], 4, "3 duplicate")


def test_times_below_the_resolution(read, files, warned):
    assert read_delays(files / "ping-zero.txt").samples.tolist() == [21, 25, 0.0005, 19, 32]
    assert read("".join(windows(language="cp858")).replace("=21ms", "<1m"))[0][0] == 0.5
    assert "time<0.001ms" in warned()


def test_a_title_about_ping_leaves_a_table_a_table(write):
    title = "Ping to 192.0.2.1, run 3:\n4 sent, 3 received, 25% loss\nlimit: timeout=5 ms\n"
    assert read_delays(write(title + "rtt\n1\n4\n2\n3\n")).samples.tolist() == [1, 4, 2, 3]
