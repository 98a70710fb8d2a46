"""The connection to the MQTT broker: paho's client, driven by the event loop."""

import asyncio
import ssl
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NoReturn

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from covnet.bridge.journal import WINDOW
from covnet.bridge.messages import Message, Subscriber
from covnet.bridge.problems import BridgeError, ProblemLog, log

_KEEPALIVE_SECONDS = 30
_SESSION_SECONDS = 7 * 86_400
_RETRY_SECONDS = (0.1, 5.0)  # the first wait and the longest
_PACKETS_AT_ONCE = 1000  # and then the uploads get their turn
_WRONG_VERSION = "Unsupported protocol version"
_WRONG_CREDENTIALS = ("Bad user name or password", "Not authorized")


@dataclass(frozen=True, kw_only=True)
class BrokerAddress:
    host: str
    port: int
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    def __str__(self) -> str:
        return f"{self.host} port {self.port}"


class BrokerLink:
    """Stays connected and subscribed, in MQTT 5 if the broker has it and otherwise in 3.1.1.

    Args:
        client_id: Names a persistent session. With "" there is none, and the first failure is final.
        former_filters: Subscriptions that the session may hold from earlier runs, and should not.
        on_session: Is told of each connection, and whether the broker had kept the session.

    Attributes:
        connection: Counts the connections. A message can be acknowledged only on the one it came by.
        granted: The filters that the broker accepted, or None until it has answered on this connection.
    """

    def __init__(
        self,
        address: BrokerAddress,
        client_id: str,
        filters: Sequence[str],
        on_message: Callable[[Message], None],
        *,
        former_filters: Sequence[str] = (),
        on_session: Callable[[bool], None] = lambda was_kept: None,
    ) -> None:
        self._address, self._client_id = address, client_id
        self._filters, self._former_filters = filters, former_filters
        self._on_message, self._on_session = on_message, on_session
        self._client: mqtt.Client | None = None
        self._messages = 0
        self._answer: ReasonCode | None = None
        self.connection = 0
        self.granted: list[str] | None = None

    async def run(self) -> NoReturn:
        problems, wait, version = ProblemLog(), 0.0, mqtt.MQTTv5
        while True:
            before = self.connection
            try:
                cause = await self._converse(version)
            except ssl.SSLCertVerificationError as error:
                cause = (
                    f"its certificate is not trusted ({error.verify_message}); check the host and --mqtt-ca"
                )
                self._fail_at_start(cause)
            except (OSError, UnicodeError) as error:
                cause = f"{error}; check --mqtt-url"
            else:
                # A broker without MQTT 5 either says so or hangs up.
                if version == mqtt.MQTTv5 and (self._answer is None or self._answer == _WRONG_VERSION):
                    version = mqtt.MQTTv311
                    continue
            if not self._client_id or str(self._answer) in _WRONG_CREDENTIALS:
                self._fail_at_start(cause)
            problems.report("broker", cause, f"no connection to the broker at {self._address}: {cause}")
            wait = min(max(2 * wait * (self.connection == before), _RETRY_SECONDS[0]), _RETRY_SECONDS[1])
            version = mqtt.MQTTv5
            await asyncio.sleep(wait)

    def grants(self, topic: str) -> bool:
        """Whether the bridge is now subscribed to this topic."""
        return any(mqtt.topic_matches_sub(wanted, topic) for wanted in self.granted or ())

    def acknowledge(self, connection: int, packet_ids: Sequence[int]) -> None:
        if self._client and connection == self.connection:
            for packet_id in packet_ids:
                self._client.ack(packet_id, 1)

    def publish(self, topic: str, payload: bytes) -> None:
        """Publish a retained message. QoS 0 will do, since all are published again on each connection."""
        if self._client:
            self._client.publish(topic, payload, retain=True)

    def _fail_at_start(self, cause: str) -> None:
        if not self.connection:
            raise BridgeError(f"cannot connect to the broker at {self._address}: {cause}")

    async def _converse(self, version: MQTTProtocolVersion) -> str:
        """Connect, pass messages on until the connection ends, and return why it did."""
        self._answer = None
        client = await asyncio.to_thread(self._connect, version)
        loop = asyncio.get_running_loop()
        ended: asyncio.Future[str] = loop.create_future()
        sock: Any = client.socket()
        if sock is None:
            return self._why_ended(None)
        descriptor = sock.fileno()

        def read() -> None:
            try:
                for _ in range(_PACKETS_AT_ONCE):
                    before = self._messages
                    client.loop_read()
                    if self._messages == before:
                        break
            except Exception as error:  # the event loop would only log it
                if not ended.done():
                    ended.set_exception(error)
            # What TLS has already decrypted does not make the socket readable.
            if not ended.done() and isinstance(sock, ssl.SSLSocket) and sock.pending():
                loop.call_soon(read)

        def unwatch(*_: object) -> None:
            loop.remove_reader(descriptor)
            loop.remove_writer(descriptor)

        def end(
            _client: object, _data: object, _flags: object, reason: ReasonCode, _properties: object
        ) -> None:
            if not ended.done():
                ended.set_result(self._why_ended(reason))

        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        client.on_disconnect = end
        client.on_socket_register_write = lambda *_: loop.add_writer(descriptor, client.loop_write)
        client.on_socket_unregister_write = lambda *_: loop.remove_writer(descriptor)  # type: ignore[assignment]
        client.on_socket_close = unwatch
        loop.add_reader(descriptor, read)
        self._client = client
        try:
            while not ended.done() and client.socket():
                await asyncio.wait([ended], timeout=1)
                client.loop_misc()
            return ended.result() if ended.done() else self._why_ended(None)
        finally:
            self._client = self.granted = None
            if client.socket():
                client.disconnect()
                client.loop_write()  # the last acknowledgements go out with it
            if client.socket():
                unwatch()
                client.on_socket_close = client.on_socket_unregister_write = None
                with suppress(OSError):
                    sock.close()

    def _connect(self, version: MQTTProtocolVersion) -> mqtt.Client:
        address, is_clean = self._address, not self._client_id
        client = Subscriber(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            clean_session=None if version == mqtt.MQTTv5 else is_clean,
            protocol=version,
            reconnect_on_failure=False,
        )
        client.deliver_to(self._received)
        if address.user is not None:
            client.username_pw_set(address.user, address.password)
        if address.tls:
            client.tls_set_context(address.tls)
        options: dict[str, Any] = {}
        if version == mqtt.MQTTv5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = 0 if is_clean else _SESSION_SECONDS
            properties.ReceiveMaximum = WINDOW
            options = {"clean_start": is_clean, "properties": properties}
        client.connect(address.host, address.port, _KEEPALIVE_SECONDS, **options)
        return client

    def _why_ended(self, reason: ReasonCode | None) -> str:
        if self._answer is None:
            return "it hung up without an answer; check the port, mqtt:// against mqtts://, and --mqtt-cert"
        if str(self._answer) in _WRONG_CREDENTIALS:
            return f"it answered {str(self._answer)!r}; check --mqtt-user and COVNET_MQTT_PASSWORD"
        if self._answer.is_failure:
            return f"it answered {str(self._answer)!r}"
        return f"the connection ended ({reason}); if this recurs, another client may have this --client-id"

    def _connected(
        self, client: mqtt.Client, _data: object, flags: mqtt.ConnectFlags, answer: ReasonCode, _: object
    ) -> None:
        self._answer = answer
        if answer.is_failure:
            return
        self.connection += 1
        self._on_session(flags.session_present)
        if flags.session_present and self._former_filters:
            client.unsubscribe(list(self._former_filters))
        client.subscribe([(wanted, 1) for wanted in self._filters])

    def _subscribed(
        self, _client: object, _data: object, _id: int, answers: list[ReasonCode], _: object
    ) -> None:
        self.granted = []
        for wanted, answer in zip(self._filters, answers, strict=False):
            if answer.is_failure:
                log.warning("the broker refused the subscription to %r; check this user's rights", wanted)
            else:
                self.granted.append(wanted)
                if answer.value == 0:
                    log.warning("the broker has only QoS 0 for %r, so messages can be lost", wanted)
        if not self.granted:
            raise BridgeError("the broker refused every subscription; check --topic and this user's rights")
        log.info("subscribed", extra={"broker": str(self._address), "topics": self.granted})

    def _received(self, message: Message) -> None:
        self._messages += 1
        self._on_message(message)
