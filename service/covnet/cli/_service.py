"""One process of the service: its start, its parts, and its orderly end."""

import asyncio
import ctypes
import errno
import gc
import ipaddress
import logging
import os
import platform
import secrets
import signal
import socket
import sys
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, ExitStack, closing, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from covnet.coordinator.supervisor import Supervisor
from covnet.store.bus import Bus
from covnet.store.connection import Connection
from covnet.store.durability import check_version, durability_warnings, replica_warning
from covnet.store.embedded import EmbeddedServer
from covnet.store.errors import StoreError, Unavailable
from covnet.store.waiting import cancel

if TYPE_CHECKING:
    import uvicorn

    from covnet.api.backend import Backend

_THREADS = 16
_DRAIN_SECONDS = 5
_M_ARENA_MAX = -8  # from glibc's malloc.h

log = logging.getLogger(__name__)


class StartError(Exception):
    """The service cannot start. The message is one line, with the fix."""


@dataclass(frozen=True, kw_only=True)
class ServeOptions:
    host: str
    port: int | None
    """None for a coordinator that does not listen."""
    redis_url: str | None
    replicas: int
    data_dir: Path
    role: Literal["all", "api", "coordinator"]
    token: str | None
    allow_anonymous: bool
    hosts: list[str]
    max_networks: int
    max_backlog: int


def serve(options: ServeOptions, ready: Callable[[str | None, str | None], None]) -> None:
    """Run until a signal says to stop. `ready` is given the API's URL and the embedded server's, if any."""
    if options.redis_url is None and options.role != "all":
        raise StartError(f"--role {options.role} shares a Redis with other processes; pass --redis-url")
    if options.redis_url is None and options.replicas:
        raise StartError("the embedded server has no replicas; pass --redis-url, or leave out --replicas")
    _tune_process()
    _on_stop_signal(sys.exit)  # SystemExit unwinds the stack, which stops a server that is still loading
    with ExitStack() as stack:
        listener = None if options.port is None else stack.enter_context(_listen(options))
        try:
            embedded = None if options.redis_url else stack.enter_context(EmbeddedServer(options.data_dir))
            with closing(_new_loop()) as loop:  # unlike asyncio.run, this waits for no abandoned fold
                loop.run_until_complete(_run(options, listener, embedded, ready))
        except StoreError as error:
            raise StartError(str(error)) from error


async def _run(
    options: ServeOptions,
    listener: socket.socket | None,
    embedded: EmbeddedServer | None,
    ready: Callable[[str | None, str | None], None],
) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    loop.set_default_executor(ThreadPoolExecutor(_THREADS))
    _on_stop_signal(lambda: loop.is_closed() or loop.call_soon_threadsafe(stop.set))

    async with AsyncExitStack() as stack:  # the parts stop in the reverse of this order

        def in_background(job: Coroutine[Any, Any, None]) -> None:
            task = asyncio.create_task(job)
            task.add_done_callback(lambda _: stop.set())  # without any one of them, the process is useless
            stack.push_async_callback(_end, task)

        redis = await _connect(embedded.url if embedded else str(options.redis_url), options.replicas)
        stack.push_async_callback(redis.close)
        await check_version(redis)
        for warning in await durability_warnings(redis):
            log.warning(warning)
        if options.role != "coordinator" and (shortfall := await replica_warning(redis)):
            log.warning(shortfall)
        if embedded:
            in_background(embedded.keep_running())
        elif not redis.cluster:  # a Cluster redirects its clients to a new primary by itself
            in_background(redis.watch_role())
        bus = Bus(redis)
        # Built before any lease is taken, since loading the web framework holds up the loop.
        http = _http_server(options, redis, bus) if listener else None
        gc.freeze()  # the loaded modules live for ever, so later collections can skip them
        gc.enable()
        in_background(bus.listen())
        if options.role != "api":
            # A data folder has one service at a time, so a fixed name lets it reuse the last one's lease.
            name = "embedded" if embedded else f"{socket.gethostname()}-{os.getpid()}-{secrets.token_hex(2)}"
            supervisor = Supervisor(redis, bus, name)
            stack.push_async_callback(supervisor.close)
            await supervisor.renew_lease()
            in_background(supervisor.run())
            log.info("coordinating", extra={"coordinator": name})
        if listener and http:
            server, backend = http
            await backend.data_was_lost()
            serving = asyncio.create_task(server.serve([listener]))
            serving.add_done_callback(lambda _: stop.set())
            stack.push_async_callback(_drain, server, serving)
            stack.callback(backend.signals.close)
        ready(_url(listener) if listener else None, embedded.url if embedded else None)
        await stop.wait()
        log.info("stopping")


async def _connect(url: str, replicas: int) -> Connection:
    try:
        return await Connection.open(url, replicas=replicas)
    except Unavailable as error:
        raise StartError(f"{error}; check that it is running, and check --redis-url") from error


def _on_stop_signal(stop: Callable[[], object]) -> None:
    numbers = [signal.SIGINT, signal.SIGTERM]
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        numbers.append(signal.SIGHUP)
    for number in numbers:
        signal.signal(number, lambda *_: stop())


def _http_server(options: ServeOptions, redis: Connection, bus: Bus) -> "tuple[uvicorn.Server, Backend]":
    # A coordinator that does not listen starts in half the time without these.
    import uvicorn

    from covnet.api.app import create_app
    from covnet.api.backend import Backend, Policy

    policy = Policy(
        token=options.token,
        hosts=options.hosts,
        max_networks=options.max_networks,
        max_backlog=options.max_backlog,
    )
    backend = Backend(redis, bus, policy)
    config = uvicorn.Config(
        create_app(backend, probes_only=options.role == "coordinator"),
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=_DRAIN_SECONDS,
        ws="none",
    )
    server = uvicorn.Server(config)
    server.capture_signals = nullcontext  # type: ignore[assignment, method-assign]
    return server, backend


async def _drain(server: "uvicorn.Server", serving: "asyncio.Task[None]") -> None:
    server.should_exit = True
    await serving


async def _end(task: "asyncio.Task[None]") -> None:
    await cancel(task)
    if not task.cancelled():
        task.result()  # raises the task's error, so that the process fails too


def _listen(options: ServeOptions) -> socket.socket:
    where = f"{options.host} port {options.port}"
    try:
        found = socket.getaddrinfo(
            options.host, options.port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
        )
        family, _, _, _, address = min(found, key=lambda candidate: candidate[0] != socket.AF_INET)
        if not (ipaddress.ip_address(address[0]).is_loopback or options.token or options.allow_anonymous):
            raise StartError(
                f"other machines can reach {options.host}; pass --token, or --allow-anonymous to let all in"
            )
        listener = socket.create_server(address, family=family, backlog=4096)
    except (OSError, UnicodeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise StartError(f"{where} is in use; stop what is using it, or pass another --port") from error
        raise StartError(f"cannot listen on {where} ({error}); check --host and --port") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _new_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        return asyncio.new_event_loop()
    import uvloop

    return uvloop.new_event_loop()


def _tune_process() -> None:
    gc.disable()  # until the modules are loaded, which collections would slow by a quarter
    sys.setswitchinterval(0.001)  # a thread that is decoding entries hands back to the event loop sooner
    if platform.libc_ver()[0] == "glibc" and "MALLOC_ARENA_MAX" not in os.environ:
        # With a heap each, every thread that once encoded a checkpoint would keep that much memory.
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
    if sys.platform != "win32":
        import resource

        # Each network, and each waiting node, holds a socket.
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError, OSError):
            most = 65536 if hard == resource.RLIM_INFINITY else hard
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, most), hard))
