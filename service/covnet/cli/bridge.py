"""`covnet bridge`: connect a network to an MQTT broker."""

from __future__ import annotations

import os
import signal
from argparse import ArgumentTypeError, Namespace
from contextlib import AsyncExitStack, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote, unquote, urlsplit

from covnet.cli._command import CommandError, add_command, number
from covnet.cli.terminal import inert

if TYPE_CHECKING:
    from datetime import tzinfo
    from ssl import SSLContext

    from covnet.bridge.broker import BrokerAddress
    from covnet.cli._command import Subparsers
    from covnet.client import Client

__all__ = ["add_parser"]

_PORTS = {"mqtt": 1883, "mqtts": 8883}


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "bridge",
        _bridge,
        help="take readings from an MQTT broker, and publish the plan and the field there",
        examples=[
            "home --mqtt-url mqtt://localhost --topic 'zigbee2mqtt/#' --dry-run",
            "home --mqtt-url mqtts://broker.lan --mqtt-user covnet --topic 'tele/#' --field temperature",
        ],
        json=False,
    )
    add = parser.add_argument_group("what to take").add_argument
    add(
        "--topic",
        metavar="FILTER",
        type=_filter,
        action="append",
        default=[],
        help="topics to read, beside covnet/NETWORK/readings/SENSOR; may be repeated",
    )
    for flag, meaning in [
        ("--field", "take only the fields that match, such as temperature or '*_temp'"),
        ("--skip-field", "leave out the fields that match"),
    ]:
        add(flag, metavar="PATTERN", action="append", default=[], help=f"{meaning}; may be repeated")
    add("--time-field", metavar="KEY", help="the key that holds the time, if it is none of the usual ones")
    add("--time-zone", metavar="ZONE", type=_zone, help="the zone of times without one, such as Europe/Paris")
    add("--dry-run", action="store_true", help="show what would be taken; store and publish nothing")
    add("--seconds", type=number, help="stop after this long; by default, run until Ctrl-C")

    add = parser.add_argument_group("broker").add_argument
    add("--mqtt-url", metavar="URL", help="mqtt://HOST:PORT, or mqtts:// for TLS; default: $COVNET_MQTT_URL")
    add("--mqtt-user", metavar="USER", help="its password is $COVNET_MQTT_PASSWORD. Both may be in the URL")
    add("--mqtt-ca", metavar="FILE", help="the certificates to trust, in place of the system's")
    add("--mqtt-cert", metavar="FILE", help="the bridge's own certificate, if the broker asks for one")
    add("--mqtt-key", metavar="FILE", help="its private key, if that is in a file of its own")
    add("--client-id", metavar="ID", help="names the session at the broker; default: covnet-NETWORK")
    add("--state-dir", metavar="DIR", type=Path, help="for the journal; default: ~/.local/state/covnet")
    add("--no-publish", action="store_true", help="do not publish the plan and the field")
    add(
        "--read-token",
        metavar="TOKEN",
        help="reads the field, if --token is a node token; default: $COVNET_READ_TOKEN",
    )


def _filter(text: str) -> str:
    from covnet.bridge.topics import check_filter

    try:
        return check_filter(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def _zone(text: str) -> tzinfo:
    from datetime import datetime
    from zoneinfo import ZoneInfo

    with suppress(ValueError):
        if offset := datetime.strptime(text, "%z").tzinfo:
            return offset
    try:
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        raise ArgumentTypeError(f"expected a zone such as Europe/Paris or +01:00, not {text!r}") from None


def _address(args: Namespace) -> BrokerAddress:
    from covnet.bridge.broker import BrokerAddress

    try:
        url = urlsplit(args.mqtt_url or os.environ.get("COVNET_MQTT_URL", ""))
        port = url.port or _PORTS[url.scheme]
        is_valid = url.scheme in _PORTS and url.path in ("", "/") and not (url.query or url.fragment)
    except (ValueError, KeyError):
        is_valid = False
    if not (is_valid and url.hostname):  # the URL is not repeated, since it may hold a password
        raise CommandError("pass --mqtt-url in the form mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS")
    if url.scheme == "mqtt" and (args.mqtt_ca or args.mqtt_cert or args.mqtt_key):
        raise CommandError("certificates are for TLS; begin --mqtt-url with mqtts://")
    return BrokerAddress(
        host=url.hostname,
        port=port,
        user=args.mqtt_user or (url.username and unquote(url.username)),
        password=unquote(url.password) if url.password else os.environ.get("COVNET_MQTT_PASSWORD"),
        tls=_tls(args) if url.scheme == "mqtts" else None,
    )


def _tls(args: Namespace) -> SSLContext:
    import ssl

    if args.mqtt_key and not args.mqtt_cert:
        raise CommandError("--mqtt-key needs --mqtt-cert")
    try:
        context = ssl.create_default_context(cafile=args.mqtt_ca)
        if args.mqtt_cert:
            context.load_cert_chain(args.mqtt_cert, args.mqtt_key)
    except OSError as error:
        files = " or ".join(filter(None, [args.mqtt_ca, args.mqtt_cert, args.mqtt_key]))
        raise CommandError(f"cannot load {files} ({error}); give files in PEM format") from error
    return context


def _journal_path(args: Namespace, address: BrokerAddress, client_id: str) -> Path:
    """A file for each network and session, since packet ids have meaning only within a session."""
    base = Path(os.environ.get("XDG_STATE_HOME") or Path("~/.local/state").expanduser())
    name = quote(f"{args.network}_{client_id}_{address.host}_{address.port}", safe="")
    return Path(args.state_dir or base / "covnet", f"{name}.sqlite")


def _bridge(client: Client, args: Namespace) -> None:
    import asyncio
    import sqlite3

    from covnet.bridge.problems import BridgeError
    from covnet.cli._logs import configure
    from covnet.client import UnavailableError

    address = _address(args)
    client_id = args.client_id or f"covnet-{args.network}"
    journal = _journal_path(args, address, client_id)
    if not args.dry_run:
        with suppress(UnavailableError):  # it may be starting too; a wrong name or token is final
            client.plan(args.network)
    configure("info")
    try:
        # Windows's default loop cannot watch a socket that paho owns.
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(_run(args, address, client_id, journal))
    except BridgeError as error:
        raise CommandError(str(error)) from error
    except BrokenPipeError:
        raise
    except (sqlite3.Error, OSError) as error:
        if getattr(error, "sqlite_errorname", None) == "SQLITE_BUSY":
            raise CommandError(
                "a bridge with this session is running; stop it, or pass --client-id"
            ) from error
        raise CommandError(
            f"cannot use the journal {journal} ({error}); mend it, or pass --state-dir"
        ) from error


async def _run(args: Namespace, address: BrokerAddress, client_id: str, journal_path: Path) -> None:
    import asyncio

    from covnet.bridge.fields import FieldChoice
    from covnet.bridge.journal import Journal
    from covnet.bridge.payloads import PayloadReader
    from covnet.bridge.preview import preview
    from covnet.bridge.relay import Relay
    from covnet.bridge.topics import readings_prefix, without_overlaps
    from covnet.client import AsyncClient

    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        with suppress(NotImplementedError):  # on Windows
            loop.add_signal_handler(signal_number, stop.set)
    if args.seconds is not None:
        loop.call_later(args.seconds, stop.set)
    filters = without_overlaps([*args.topic, readings_prefix(args.network) + "#"])
    choice = FieldChoice(args.field, args.skip_field)
    reader = PayloadReader(args.network, args.topic, choice, args.time_zone, args.time_field)
    if args.dry_run:
        await preview(reader, address, filters, stop, lambda line: print(inert(line), flush=True))
        return

    url = args.url or os.environ.get("COVNET_URL")
    token = args.token or os.environ.get("COVNET_TOKEN")
    read_token = args.read_token or os.environ.get("COVNET_READ_TOKEN") or token
    async with AsyncExitStack() as stack:
        journal = stack.enter_context(closing(Journal(journal_path)))
        client, field_reader = [
            await stack.enter_async_context(AsyncClient(*[url] if url else [], token=secret))
            for secret in (token, read_token)
        ]
        relay = Relay(args.network, client, reader, journal, address, client_id, filters)
        await relay.run(stop, None if args.no_publish else field_reader)
