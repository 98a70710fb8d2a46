"""Incoming messages, and a paho client that reads the usual kind of them quickly."""

from collections.abc import Callable
from typing import NamedTuple

from paho.mqtt import client as mqtt
from paho.mqtt.enums import MQTTErrorCode

_DUPLICATE, _QOS_2, _QOS_1, _RETAINED = 8, 4, 2, 1  # the flags of a PUBLISH packet


class Message(NamedTuple):
    topic: str
    payload: bytes
    packet_id: int | None
    """None at QoS 0, which has no acknowledgement."""
    is_marked_duplicate: bool
    is_retained: bool


class Subscriber(mqtt.Client):
    """Passes each message to `take`, and leaves its acknowledgement to the caller.

    paho builds MQTT 5's table of properties anew for every message, which was a third of the bridge's work.
    So a well-formed message without properties is read here, and paho reads all others.
    """

    _take: Callable[[Message], None]

    def deliver_to(self, take: Callable[[Message], None]) -> None:
        self._take = take
        self.manual_ack_set(True)
        self.on_message = lambda _client, _data, message: take(_from_paho(message))

    def _handle_publish(self) -> MQTTErrorCode:
        flags, packet = self._in_packet["command"], bytes(self._in_packet["packet"])
        topic_end = 2 + int.from_bytes(packet[:2])
        id_end = topic_end + 2 if flags & _QOS_1 else topic_end
        start = id_end + 1 if self._protocol == mqtt.MQTTv5 else id_end
        if flags & _QOS_2 or topic_end == 2 or start > len(packet) or any(packet[id_end:start]):
            return super()._handle_publish()
        try:
            topic = packet[2:topic_end].decode()
        except UnicodeDecodeError:
            return super()._handle_publish()
        packet_id = int.from_bytes(packet[topic_end:id_end]) if flags & _QOS_1 else None
        self._take(Message(topic, packet[start:], packet_id, flags & _DUPLICATE > 0, flags & _RETAINED > 0))
        return MQTTErrorCode.MQTT_ERR_SUCCESS


def _from_paho(message: mqtt.MQTTMessage) -> Message:
    try:
        topic = message.topic
    except UnicodeDecodeError:  # against the protocol, but not every broker checks
        topic = ""
    packet_id = message.mid if message.qos else None
    return Message(topic, bytes(message.payload), packet_id, bool(message.dup), bool(message.retain))
