"""`covnet serve`."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from covnet.cli._command import Subparsers

_EXAMPLES = """\
Each option can also be set in the environment: --redis-url as COVNET_REDIS_URL, and so on.

examples:
  covnet serve
  covnet serve --data-dir /srv/covnet --host 0.0.0.0 --token-file /etc/covnet/token
  covnet serve --role coordinator --redis-url rediss://:password@redis.example.org:6379
"""


def add_parser(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "serve",
        help="run the service",
        description="Run the service, until Ctrl-C or SIGTERM.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=_run)

    def option(flag: str, help: str, default: str | None = None, **more: Any) -> None:
        # argparse passes a default through `type`, so a bad variable is reported like a bad flag.
        given = os.environ.get("COVNET_" + flag.upper().replace("-", "_")) or default
        shown = f" (default: {default})" if default and "const" not in more else ""
        parser.add_argument(f"--{flag}", default=given, help=help + shown, **more)

    option("host", "the address to listen on", "127.0.0.1")
    option("port", "0 picks a free one (default: 8000; for a coordinator, none)", type=_port)
    option(
        "redis-url", "a Redis or a Redis Cluster, 7.0 or later (default: an embedded server)", metavar="URL"
    )
    option(
        "replicas",
        "how many Redis replicas must have a write before it is acknowledged",
        "0",
        type=_at_least(0),
        metavar="N",
    )
    option("data-dir", "where the embedded server keeps its data", "~/.local/share/covnet", metavar="DIR")
    option("role", "all, api or coordinator", "all", type=_one_of("all", "api", "coordinator"))
    option("token", "the admin token, which every /v1 route then needs")
    option("token-file", "a file that holds the admin token", metavar="FILE")
    option(
        "allow-anonymous",
        "listen beyond loopback without a token",
        "no",
        nargs="?",
        const=True,
        type=_yes,
        metavar="yes|no",
    )
    option("allow-host", "host names to serve without a token, beside localhost", metavar="A,B")
    option("max-networks", "the most networks that may exist", "1000", type=_at_least(1), metavar="N")
    option(
        "max-backlog",
        "a network's unread readings at which senders get 429",
        "2000000",
        type=_at_least(1),
        metavar="N",
    )
    option(
        "log-level",
        "debug, info, warning or error",
        "info",
        type=_one_of("debug", "info", "warning", "error"),
        metavar="LEVEL",
    )


def _run(args: argparse.Namespace) -> int:
    # Networks are folded side by side, and BLAS's own threads would spin between batches.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    from covnet.cli import _logs
    from covnet.cli._service import ServeOptions, StartError, serve

    try:
        token = (
            Path(args.token_file).read_text("utf-8-sig").strip() if args.token_file else args.token or None
        )
    except (OSError, UnicodeError) as error:
        return _fail(f"cannot read --token-file: {error}")
    if token is not None and not (
        token and token.isascii() and token.isprintable() and token == token.strip()
    ):
        return _fail(
            "the token must be printable ASCII, without spaces at its ends; try `openssl rand -hex 24`"
        )
    hosts = [host.strip() for host in (args.allow_host or "").split(",") if host.strip()]
    options = ServeOptions(
        host=args.host,
        port=8000 if args.port is None and args.role != "coordinator" else args.port,
        redis_url=args.redis_url or None,
        replicas=args.replicas,
        data_dir=Path(args.data_dir),
        role=args.role,
        allow_anonymous=args.allow_anonymous,
        token=token,
        hosts=hosts,
        max_networks=args.max_networks,
        max_backlog=args.max_backlog,
    )
    _logs.configure(args.log_level)
    try:
        serve(options, _announce)
    except StartError as error:
        return _fail(str(error))
    os._exit(0)  # an ordinary exit would wait for any thread that is still deep in an abandoned fold


def _announce(url: str | None, embedded_url: str | None) -> None:
    redis = f", with its Redis at {embedded_url}" if embedded_url else ""
    print(f"covnet is ready at {url}{redis}" if url else "covnet is ready", flush=True)


def _fail(message: str) -> int:
    print(f"covnet: {message}", file=sys.stderr)
    return 1


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**16):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to 65535")
    return int(text)


def _at_least(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not (text.isdecimal() and int(text) >= least):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return count


def _yes(text: str) -> bool:
    return _one_of("yes", "true", "1", "no", "false", "0")(text) in ("yes", "true", "1")


def _one_of(*choices: str) -> Callable[[str], str]:
    def chosen(text: str) -> str:
        if text.lower() not in choices:
            raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(choices)}")
        return text.lower()

    return chosen
