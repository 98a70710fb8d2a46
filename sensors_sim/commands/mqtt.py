"""`sensors-sim mqtt`: a scenario's sensors as devices that publish to an MQTT broker."""

from __future__ import annotations

import argparse
from contextlib import suppress
from urllib.parse import urlsplit

from sensors_sim.commands import options


def add_parser(subparsers: options.Subparsers) -> None:
    parser = options.add_command(
        subparsers,
        "mqtt",
        _run,
        help="publish a scenario's readings to an MQTT broker, as stock devices would",
        examples=["building --mqtt-url mqtt://localhost --follow home"],
    )
    add = parser.add_argument
    add("scenario", help="a TOML file, or a name from `sensors-sim scenarios`; only its field is used")
    add("--mqtt-url", type=_broker, required=True, metavar="URL", help="mqtt://HOST:PORT, with no password")
    add("--period", type=options.seconds, default=1, metavar="SECONDS", help="between reports (default: 1)")
    add("--rounds", type=options.whole(1), help="default: until stopped")
    add("--follow", metavar="NETWORK", help="obey this network's plan once it no longer only listens")
    options.add_seed(parser)


def _broker(text: str) -> tuple[str, int]:
    with suppress(ValueError):
        url = urlsplit(text)
        if url.scheme == "mqtt" and url.hostname and not url.username:
            return url.hostname, url.port or 1883
    raise argparse.ArgumentTypeError("give mqtt://HOST:PORT, for a broker without TLS or a password")


def _run(args: argparse.Namespace) -> int:
    from sensors_sim.commands import trials
    from sensors_sim.play.mqtt import Devices

    with trials.user_errors():
        simulation = trials.load(args.scenario, seed=args.seed)
    host, port = args.mqtt_url
    with suppress(KeyboardInterrupt):
        Devices(simulation, args.follow).run(host, port, args.period, args.rounds, trials.note)
    return 0
