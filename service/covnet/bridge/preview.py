"""The dry run: what the bridge would make of the messages that come, with nothing stored or published."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime

from covnet.bridge.broker import BrokerAddress, BrokerLink
from covnet.bridge.messages import Message
from covnet.bridge.payloads import Contents, PayloadReader
from covnet.bridge.topics import ROOT


async def preview(
    reader: PayloadReader,
    address: BrokerAddress,
    filters: Sequence[str],
    stop: asyncio.Event,
    show: Callable[[str], None],
) -> None:
    """Show a line for each reading, and one for each thing left out when it first comes, until `stop`."""
    shown: set[str] = set()

    def take(message: Message) -> None:
        link.acknowledge(link.connection, [message.packet_id] if message.packet_id else [])
        for line in _describe(
            message.topic, reader.read(message.topic, message.payload), message.is_retained
        ):
            if line not in shown:
                try:
                    show(line)
                except BrokenPipeError:  # as after `| head`; paho would take it for the broker's
                    stop.set()
            if not line.startswith("take"):
                shown.add(line)

    # A session of its own, so that it takes no message away from a bridge that is running.
    link = BrokerLink(address, "", filters, take)
    tasks = [asyncio.create_task(link.run()), asyncio.create_task(stop.wait())]
    done, pending = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in pending:
        task.cancel()
    await asyncio.wait(tasks)
    for task in done:
        task.result()


def _describe(topic: str, contents: Contents, is_retained: bool) -> Iterator[str]:
    for sensor, value, time, round, _ in contents.readings:
        if is_retained:
            when = "from its next message on; this one is retained"
        elif time is not None:
            when = f"at {datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S} UTC"
        else:
            when = "at its time of arrival" if round is None else f"in round {round}"
        yield f"take   {sensor} = {value:.10g} ({when})"
    if not topic.startswith(ROOT):
        yield from (f"skip   {name} ({reason})" for name, reason in contents.left_out)
    yield from (f"fault  {topic}: {fault}" for fault in contents.faults)
