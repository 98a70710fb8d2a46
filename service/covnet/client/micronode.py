"""A covnet node in one file, for MicroPython and CPython. Copy it to the device; it needs nothing else.

    from micronode import MicroNode

    node = MicroNode("house", "kitchen", url="http://192.168.1.10:8000", token="...")
    while True:
        time.sleep(node.step(lambda sensor: thermometer.read()))

Set the device's clock first, for example with `ntptime.settime()`. Times are kept as whole numbers,
because many boards have only 32-bit floats, which cannot tell one minute of today from the next.
"""

import json
import math
import socket
import time

TYPE_CHECKING = False  # MicroPython has no `typing`
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

__all__ = ["MicroNode"]

_WORD = 0xFFFFFFFF
_DIGITS = 30
_HOLD = {"together": 5, "staggered": 4}
_SECOND = 10**9  # in nanoseconds
_MAX_VALUE = 1e30  # the most that the service accepts
_TIMEOUT_SECONDS = 5
_UPLOAD_READINGS = 50  # a request has to fit in a small board's memory
_STATE_VERSION = 1


def threshold(p: float) -> int:
    """The integer that stands for p in the schedule."""
    return math.ceil(p * (1 << _DIGITS))


def is_due(sampling: str, seed: int, position: int, round: int, p: float) -> bool:
    """Whether the sensor at this position in the plan is due in this round.

    `together` and `staggered` are the schedules that docs/sampling.md defines. `independent` leaves the
    coins to the node. These are a hash, so that a device can look ahead, and sleep until it is due.
    """
    if not 0 < p < 1:
        return p > 0
    limit = threshold(p)
    key = _mix((_mix(seed) + (0 if sampling == "together" else position + 1)) & _WORD)
    if sampling == "independent":
        return _mix(key ^ _mix(round & _WORD)) >> (32 - _DIGITS) < limit
    hold = _HOLD[sampling]
    for k in range(_DIGITS):
        # The first binary digit in which the round's draw and the threshold differ decides.
        bits = (round & _WORD) >> k
        digit = (bits ^ (bits >> hold) ^ _mix(key ^ ((bits >> (hold + 1)) * 32 + k))) & 1
        if digit != limit >> (_DIGITS - 1 - k) & 1:
            return not digit
    return False


def _mix(x: int) -> int:
    """The 32-bit finaliser of MurmurHash3."""
    x = (x ^ (x >> 16)) * 0x85EBCA6B & _WORD
    x = (x ^ (x >> 13)) * 0xC2B2AE35 & _WORD
    return x ^ (x >> 16)


class MicroNode:
    """Reads its sensors when the plan says so, and keeps the readings until the service has them.

    Args:
        sensors: One id, or a list of them.
        tls: For https, an `ssl.SSLContext` that trusts the service. CPython has a default.
        buffer_size: The most readings kept through an outage. Beyond it the oldest are dropped.
        state: What `state()` returned before a deep sleep.

    Attributes:
        error: Why the last request failed, or None.
        stats: Counts of `failed_reads`, and of readings `sent`, `dropped` from a full buffer, `refused`
            by the service, and sent too `late` to be used.
    """

    def __init__(
        self,
        network: str,
        sensors: "str | list[str]",
        *,
        url: str = "http://127.0.0.1:8000",
        token: "str | None" = None,
        tls: "Any" = None,
        buffer_size: int = 200,
        state: "str | bytes | None" = None,
    ) -> None:
        self.error: str | None = None
        self.stats = {"failed_reads": 0, "sent": 0, "dropped": 0, "refused": 0, "late": 0}
        self._http = _Http(url.rstrip("/") + "/v1/networks/" + network, token, tls)
        self._ids = [sensors] if isinstance(sensors, str) else list(sensors)
        self._owner = [_STATE_VERSION, network, self._ids]
        self._buffer_size = buffer_size
        self._plan: Any = None
        self._plan_is_stale = True
        self._unsent: list[Any] = []  # [sensor, round, value, p]
        self._last: Any = None  # the last round sampled
        self._declared: Any = None  # the last progress that the service has acknowledged
        try:
            saved = json.loads(state or "[]")
        except ValueError:  # the memory that held it lost its power
            saved = None
        if isinstance(saved, list) and saved[:1] == [self._owner]:
            self._plan, self._plan_is_stale, self._unsent, self._last, self._declared, self.stats = saved[1:]

    def state(self) -> str:
        """The plan, the unsent readings and the counts, as text to keep through a deep sleep."""
        kept = [self._plan, self._plan_is_stale, self._unsent, self._last, self._declared, self.stats]
        return json.dumps([self._owner] + kept)  # noqa: RUF005 (MicroPython cannot unpack in a list)

    def step(self, read: "Callable[[str], Any]") -> float:
        """Sample the round that the clock is in, and return the seconds for which the device may sleep.

        Raises ValueError if the service refuses the network, the token or a sensor at the start.
        """
        if not self._has_plan():
            return _TIMEOUT_SECONDS
        start, period, scale = self._clock()
        elapsed = (_now() - start) * scale
        current = elapsed // period
        if self._last is not None and self._last - current > self._plan["batch_size"]:
            self._last = None  # the clock was set far back
        # Under `nearest`, the second half of a period belongs to the next round.
        is_in_time = not self._plan["nearest"] or 2 * (elapsed % period) < period
        if current >= 0 and is_in_time and (self._last is None or current > self._last):
            self.sample(current, read)
        if self._clock() != [start, period, scale]:  # the network was made anew with another clock
            return 0
        wake = self.next_wake(max(current + 1, 0 if self._last is None else self._last + 1))
        return max(start - (-wake * period // scale) - _now(), 0) / _SECOND

    def sample(self, round: int, read: "Callable[[str], Any]") -> None:
        """Play a round that you number yourself: call `read(sensor)` for those that are due, and send."""
        if not self._has_plan():
            return
        for sensor in self._due(round):
            try:
                value = float(read(sensor))
            except Exception:
                value = float("nan")
            if abs(value) <= _MAX_VALUE:
                self._unsent.append([sensor, round, value, self._plan["sensors"][sensor][1]])
            else:
                self.stats["failed_reads"] += 1
        while len(self._unsent) > self._buffer_size:
            self._unsent.pop(0)
            self.stats["dropped"] += 1
        self._last, size = round, self._plan["batch_size"]
        if self._unsent or self._declared is None or (round + 1) // size != (self._declared + 1) // size:
            self._send()
        if self._plan_is_stale:
            self._fetch_plan()

    def next_wake(self, round: int) -> int:
        """The first round from this one on in which a sensor is due, or a batch ends and needs progress."""
        while self._plan and (round + 1) % self._plan["batch_size"] and not self._due(round):
            round += 1
        return round

    def _due(self, round: int) -> "list[str]":
        plan = self._plan
        return [
            sensor
            for sensor, (position, p) in plan["sensors"].items()
            if is_due(plan["sampling"], plan["seed"], position, round, p)
        ]

    def _clock(self) -> "Any":
        if not self._plan["clock"]:
            raise ValueError("the network has no period_seconds: create it with one, or call sample()")
        return self._plan["clock"]

    def _has_plan(self) -> bool:
        if self._plan is None:
            self._fetch_plan()
        return self._plan is not None

    def _send(self) -> None:
        """Send the unsent readings, oldest first, with the progress in the last request."""
        active = [id for id, (position, p) in self._plan["sensors"].items() if p > 0 and position >= 0]
        size = _UPLOAD_READINGS
        while self._unsent or (active and self._declared != self._last):
            readings = self._unsent[:size]
            body: Any = {
                "readings": [{"sensor": s, "round": r, "value": x, "p": p} for s, r, x, p in readings]
            }
            has_progress = active and len(self._unsent) < size  # never beside a reading that is sent alone
            if has_progress:
                body["progress"] = dict.fromkeys(active, self._last)
            status, receipt, _ = self._request("/observations", "plan_version", body)
            if receipt:
                left_out = receipt.get("left_out", 0)  # a full network does not add new sensors
                self.stats["sent"] += len(readings) - left_out
                self.stats["refused"] += left_out
                self.stats["late"] += receipt.get("late", 0)
                self._plan_is_stale |= receipt["plan_version"] != self._plan["version"]
            else:
                self._plan_is_stale |= status in (404, 422)
                if status != 422:
                    return
                if size > 1:  # a request is refused whole, so find the reading at fault by sending each alone
                    size = 1
                    continue
                self.stats["refused"] += len(readings)
            self._unsent = self._unsent[len(readings) :]
            if has_progress:
                self._declared = self._last
        if not active:  # no receipt will tell of a new plan
            self._declared, self._plan_is_stale = self._last, True

    def _fetch_plan(self) -> None:
        status, plan, text = self._request("/probabilities", "network_id")
        if not plan:
            if self._plan is None and status in (401, 403, 404, 422):
                raise ValueError(self.error)
            return
        sensors = {}
        for sensor in self._ids:
            if sensor in plan["sensors"]:
                position = plan["sensors"].index(sensor)
                sensors[sensor] = [position, plan["p"][position]]
            elif plan.get("auto_add"):
                sensors[sensor] = [-1, 1.0]  # its first reading adds it
            else:
                self.error = "the network has no sensor " + sensor + ": add it with `covnet update`"
                if self._plan is None:
                    raise ValueError(self.error)
        clock = _read_clock(plan["start_time"], text) if plan["period_seconds"] else None
        if self._plan and self._plan["clock"] != clock:  # the old rounds mean nothing on the new clock
            self.stats["dropped"] += len(self._unsent)
            self._unsent, self._last, self._declared = [], None, None
        self._plan_is_stale = False
        self._plan = {
            "version": plan["version"],
            "batch_size": plan["batch_size"],
            "sampling": plan.get("sampling", "independent"),
            "seed": plan.get("seed") or 0,
            "nearest": plan.get("round_to") == "nearest",
            "clock": clock,
            "sensors": sensors,
        }

    def _request(self, path: str, expected: str, body: "Any" = None) -> "tuple[int, Any, str]":
        """Return the status, the reply if it has the `expected` field, and its text. Sets `error`."""
        status = 0
        try:
            status, text = self._http.request(path, body)
            reply = json.loads(text)
            if status < 300 and expected in reply:
                self.error = None
                return status, reply, text
            self.error = reply["detail"]
        except (OSError, ValueError, LookupError, TypeError) as error:
            if status:
                self.error = "cannot read the reply (status " + str(status) + "): is it a covnet service?"
            else:  # which includes a bad certificate, for which MicroPython raises ValueError
                self.error = "no answer from the service: " + str(error).strip()
        return status, None, ""


class _Http:
    """HTTP/1.0 on a bare socket: one request a connection, and a reply that ends when it closes."""

    def __init__(self, url: str, token: "str | None", tls: "Any") -> None:
        scheme, _, rest = url.partition("://")
        if scheme not in ("http", "https"):
            raise ValueError("the url must look like http://192.168.1.10:8000")
        address, self._path = rest.split("/", 1)
        host, _, port = address.rpartition(":")
        if not (host and port.isdigit()):
            host, port = address, "443" if scheme == "https" else "80"
        self._host, self._port = host.strip("[]"), int(port)
        self._headers = "Host: " + address + "\r\nContent-Type: application/json\r\n"
        if token:
            self._headers += "Authorization: Bearer " + token.strip() + "\r\n"
        if scheme == "https" and tls is None:
            import ssl

            if not hasattr(ssl, "create_default_context"):
                raise ValueError("https needs tls: an SSLContext that has loaded the service's certificate")
            tls = ssl.create_default_context()
        self._tls = tls if scheme == "https" else None

    def request(self, path: str, body: "Any") -> "tuple[int, str]":
        """GET the path, or POST the body to it. Return the status and the reply's text."""
        content = b"" if body is None else json.dumps(body).encode()
        line = ("GET /" if body is None else "POST /") + self._path + path + " HTTP/1.0\r\n"
        head = line + self._headers + "Content-Length: " + str(len(content)) + "\r\n\r\n"
        connection = self._connect()
        try:
            if self._tls:
                connection = self._tls.wrap_socket(connection, server_hostname=self._host)
            # MicroPython's sockets have `write` and `read`, and may lack `sendall` and `recv`.
            (getattr(connection, "sendall", None) or connection.write)(head.encode() + content)
            receive, reply = getattr(connection, "recv", None) or connection.read, b""
            while chunk := receive(1024):
                reply += chunk
        finally:
            connection.close()
        return int(reply.split(b" ", 2)[1].decode()), reply.split(b"\r\n\r\n", 1)[1].decode()

    def _connect(self) -> "Any":
        failure = OSError("no address")
        for family, kind, protocol, _, address in socket.getaddrinfo(
            self._host, self._port, 0, socket.SOCK_STREAM
        ):
            connection = socket.socket(family, kind, protocol)
            try:
                connection.settimeout(_TIMEOUT_SECONDS)
                connection.connect(address)
                return connection
            except OSError as error:
                connection.close()
                failure = error
        raise failure


def _now() -> int:
    """Unix time in nanoseconds. Some boards count from the year 2000."""
    return time.time_ns() + _days(time.gmtime(0)[0], 1, 1) * 86400 * _SECOND


def _read_clock(start_time: str, plan_text: str) -> "list[int]":
    """Return `[start, period, scale]`: round r begins at Unix nanosecond start + r·period/scale.

    The period is read from the plan's text, since a float's rounding is multiplied by the round's number.
    """
    text = plan_text.split('"period_seconds":')[1].split(",")[0].split("}")[0].strip()
    whole, _, decimals = text.partition(".")
    year, month, day = map(int, start_time[:10].split("-"))
    hour, minute, second = map(int, start_time[11:19].split(":"))
    start = (((_days(year, month, day) * 24 + hour) * 60 + minute) * 60 + second) * _SECOND
    nanoseconds = int((start_time[20:].rstrip("Z") + "000000000")[:9])
    return [start + nanoseconds, int(whole + decimals) * _SECOND, 10 ** len(decimals)]


def _days(year: int, month: int, day: int) -> int:
    """Days since 1970-01-01. Years are counted from March, so that a leap day comes last."""
    year, month = (year, month - 3) if month > 2 else (year - 1, month + 9)
    return year * 365 + year // 4 - year // 100 + year // 400 + (153 * month + 2) // 5 + day - 719469
