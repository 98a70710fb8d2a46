"""The bridge's own reading of a PUBLISH packet, against paho's."""

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from paho.mqtt import client as mqtt

from covnet.bridge.messages import Message, Subscriber

PACKETS = st.builds(
    lambda topic, rest, cut: (len(topic).to_bytes(2) + topic + rest)[:cut],
    st.text(max_size=5).map(str.encode) | st.binary(max_size=3),
    st.lists(st.sampled_from([b"\0", b"\0\7", b"\2\1\1", b"21.5"]) | st.binary(max_size=2)).map(b"".join),
    st.none() | st.integers(0, 9),
)


def outcome(handle, protocol, flags, packet):
    client, taken = Subscriber(mqtt.CallbackAPIVersion.VERSION2, protocol=protocol), []
    client.deliver_to(taken.append)
    client._in_packet.update(command=0x30 | flags, packet=bytearray(packet))
    try:
        return handle(client), taken
    except Exception as error:
        return type(error), taken


@pytest.mark.parametrize("protocol", [mqtt.MQTTv311, mqtt.MQTTv5])
@given(st.sampled_from([0, 1, 2, 3, 4, 10]), PACKETS)
@example(2, b"\0\1t\0\7\00021.5")
def test_any_packet_is_read_as_paho_reads_it(protocol, flags, packet):
    ours, theirs = Subscriber._handle_publish, mqtt.Client._handle_publish
    assert outcome(ours, protocol, flags, packet) == outcome(theirs, protocol, flags, packet)


@pytest.mark.parametrize("properties", [b"\0", b"\2\1\1"])
def test_a_message_is_taken_with_or_without_properties(properties):
    _, taken = outcome(Subscriber._handle_publish, mqtt.MQTTv5, 10, b"\0\1t\0\7" + properties + b"21.5")
    assert taken == [Message("t", b"21.5", 7, is_marked_duplicate=True, is_retained=False)]
