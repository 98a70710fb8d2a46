"""Giving nodes their probabilities, now or as they change."""

import time
from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.responses import StreamingResponse

from covnet.api.backend import Backend, Service
from covnet.api.methods import is_head
from covnet.api.problems import Problem
from covnet.api.query import ClosedRoute
from covnet.api.replies import NOT_MODIFIED, Reply
from covnet.api.schemas import Name, Wait
from covnet.network.reports import PlanReply
from covnet.store.errors import NoSuchNetwork, StoreError, Unavailable
from covnet.store.waiting import wait_for_event

router = APIRouter(tags=["plans"], route_class=ClosedRoute)

_LOOK_AGAIN_SECONDS = 15  # in case a notification was lost; it also keeps a quiet stream open in proxies
_RETRY = b"retry: 1000\n\n"
_STREAM_HEADERS = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}


class EventStream(StreamingResponse):
    media_type = "text/event-stream"


@router.get("/{name}/probabilities", response_model=PlanReply, responses=NOT_MODIFIED)
async def probabilities(
    name: Name,
    request: Request,
    backend: Service,
    after: Annotated[int | None, Query(description="Wait for a version above this one.")] = None,
    wait: Wait = 0,
) -> Response:
    """The plan: at once if its version is above `after`, else as soon as one is, or after `wait` seconds."""
    deadline, first_id = time.monotonic() + wait, None
    while True:
        changed = backend.signals.next(name, "plan")
        network_id, version, plan = await backend.plan(name)
        first_id, left = first_id or network_id, deadline - time.monotonic()
        if after is None or version > after or network_id != first_id or left <= 0 or backend.signals.closing:
            _note_source(backend, name, network_id)
            return Reply(plan, f"{network_id}-{version}").to(request)
        await wait_for_event(changed, min(left, _LOOK_AGAIN_SECONDS))


@router.get("/{name}/events", response_class=EventStream, response_description="Events named `plan`.")
async def events(
    name: Name, request: Request, backend: Service, last_event_id: Annotated[str, Header()] = ""
) -> Response:
    """The plan, and then each new one, as server-sent events whose id is the version."""
    try:
        network_id, _, _ = await backend.plan(name)
    except (Unavailable, NoSuchNetwork) as error:
        # A browser's EventSource gives up for good on an error, but comes back after a stream that ends.
        # One that has had a plan also waits for a deleted network, which may be created again.
        away = isinstance(error, Unavailable)
        if request.headers.get("accept") != EventStream.media_type or not (away or last_event_id):
            raise
        cause = b"Redis is away" if away else b"there is no such network now"
        return EventStream([_RETRY, b": %b\n\n" % cause], headers=_STREAM_HEADERS)
    # An event's id is only a version, which an earlier network of this name may have reached too.
    # Where that cannot be ruled out, sending a plan twice is better than hiding it.
    sent = network_id, last_event_id if backend.plan_sources.get(name) == network_id else ""
    if not last_event_id or name in backend.plan_sources:
        _note_source(backend, name, network_id)
    stream = [b""] if is_head(request) else _plan_events(backend, request, name, sent)
    return EventStream(stream, headers=_STREAM_HEADERS)


def _note_source(backend: Backend, name: str, network_id: str) -> None:
    if backend.plan_sources.setdefault(name, network_id) != network_id:
        backend.plan_sources[name] = None


async def _plan_events(
    backend: Backend, request: Request, name: str, sent: tuple[str, str]
) -> AsyncIterator[bytes]:
    yield _RETRY
    while not backend.signals.closing:
        changed = backend.signals.next(name, "plan")
        try:
            network_id, version, plan = await backend.plan(name)
            await backend.access.check(request.scope)  # its token may have been revoked
        except (StoreError, Problem):
            return  # the client reconnects, and is then told why
        if (network_id, str(version)) == sent:
            yield b": waiting\n\n"
        else:
            sent = network_id, str(version)
            yield b"event: plan\nid: %d\ndata: %b\n\n" % (version, plan)
        await wait_for_event(changed, _LOOK_AGAIN_SECONDS)
