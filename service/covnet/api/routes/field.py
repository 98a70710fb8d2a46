"""Every sensor's value in the latest rounds, whether or not it sent a reading."""

import csv
import io
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, Field

from covnet import limits
from covnet.api.backend import Service
from covnet.api.computed import computed
from covnet.api.field import FieldSource, Ingredients, field_source, last_round, time_of
from covnet.api.problems import Problem
from covnet.api.query import ClosedRoute, SensorChoice
from covnet.api.replies import NOT_MODIFIED, Reply, as_json, ascii_json
from covnet.api.schemas import FieldReply, Name, SeriesReply
from covnet.estimation.fitted.live import fill_rounds, rows_needed
from covnet.ingest.spreadsheet import as_text
from covnet.network.settings import Settings
from covnet.network.times import parse_time

router = APIRouter(tags=["estimates"], route_class=ClosedRoute, responses=NOT_MODIFIED)

_WAIT = "Seconds to wait for a model of every closed round. By default, only a first model is waited for."
_BOUND = "A round, or on the clock a time in RFC 3339 or Unix seconds; inclusive. By default, the {}."
ModelWait = Annotated[float | None, Field(ge=0, le=limits.MAX_WAIT_SECONDS, description=_WAIT)]


class FieldQuery(BaseModel):
    wait: ModelWait = None


class SeriesQuery(SensorChoice):
    first: str | None = Field(None, alias="from", description=_BOUND.format("first"))
    last: str | None = Field(None, alias="to", description=_BOUND.format("last"))
    format: Literal["json", "csv"] = "json"
    wait: ModelWait = None


@router.get("/{name}/field", response_model=FieldReply)
async def field(
    name: Name, options: Annotated[FieldQuery, Query()], request: Request, backend: Service
) -> Response:
    """The latest round: readings where sensors reported, and the model's values where they did not."""
    source = await field_source(backend, name, "field", options.wait)

    def answer(made_from: Ingredients) -> Reply:
        round, filled = last_round(made_from)
        (rounds, values), fit, _ = made_from
        observed = ~np.isnan(values[-1] if len(rounds) else filled.surprise)
        when = {"round": round, "time": time_of(source.settings, round), "sensors": source.settings.ids}
        facts = {"stale": source.stale, "fallback": made_from.fallback, "model_round": fit and fit.last_round}
        return Reply.of(as_json(when | filled._asdict() | {"observed": observed} | facts))

    sensors = len(source.settings.sensors)
    return await computed(
        request, name, "/field", source.version, sensors=sensors, load=source.load, answer=answer
    )


@router.get("/{name}/series", response_model=SeriesReply, responses={200: {"content": {"text/csv": {}}}})
async def series(
    name: Name, options: Annotated[SeriesQuery, Query()], request: Request, backend: Service
) -> Response:
    """The recent rounds, each filled in from the readings before and after it."""
    source = await field_source(backend, name, "series", options.wait)
    chosen = options.positions(source.settings) or list(range(len(source.settings.sensors)))
    return await computed(
        *(
            request,
            name,
            ("/series", options.first, options.last, tuple(chosen), options.format),
            source.version,
        ),
        sensors=4 * len(source.settings.sensors),  # smoothing takes as long as a larger network's matrices
        load=source.load,
        answer=lambda made_from: _series(made_from, source, options, chosen),
    )


def _round(settings: Settings, parameter: str, given: str, present: int) -> int:
    """A whole number may be a round or a Unix time. It is whichever lies nearer to the present round."""
    meanings = [min(int(given[:19]), limits.MAX_ROUND)] if given.isascii() and given.isdigit() else []
    try:
        if settings.period_seconds is None:
            raise ValueError("give a round as a whole number from 0; this network has no period_seconds")
        seconds = parse_time(given[:11] + given[11:].replace(" ", "+"))  # an unescaped + arrives as a space
        meanings.append(min(settings.round_at(max(seconds, settings.start)), limits.MAX_ROUND))
    except ValueError as error:
        if not meanings:
            raise Problem.at(parameter, str(error)) from None
    return min(meanings, key=lambda round: abs(round - present))


def _series(made_from: Ingredients, source: FieldSource, options: SeriesQuery, chosen: list[int]) -> Reply:
    rounds, readings = made_from.latest
    present = int(rounds.max(initial=0))
    first = _round(source.settings, "from", options.first, present) if options.first else None
    last = _round(source.settings, "to", options.last, present) if options.last else limits.MAX_ROUND
    if first is not None and first > last:
        raise Problem.at("from", "it is after `to`; swap them")
    start, stop = np.searchsorted(rounds, [first or 0, last + 1]).tolist()
    value = sd = np.empty((0, len(chosen)))
    if start < stop:
        rows = rows_needed(rounds, readings, start, stop)
        cells = np.ix_((rows >= start) & (rows < stop), chosen)
        value, sd = (each[cells] for each in fill_rounds(made_from.parameters, rounds[rows], readings[rows]))
    warnings = []
    if first is not None and len(rounds) and first < rounds[0]:
        warnings.append(f"Rounds before {rounds[0]} are not kept; fetch the series more often to store them.")
    settings, observed = source.settings, ~np.isnan(readings[start:stop, chosen])
    numbers, ids = rounds[start:stop].tolist(), [settings.ids[i] for i in chosen]
    times = [time_of(settings, round) for round in numbers] if settings.period_seconds else None
    if options.format == "json":
        document = {"rounds": numbers, "times": times, "sensors": ids, "value": value, "sd": sd}
        facts = {"stale": source.stale, "fallback": made_from.fallback, "warnings": warnings}
        return Reply.of(as_json(document | {"observed": observed} | facts))
    writer = csv.writer(text := io.StringIO())
    writer.writerow(["round", *["time"] * (times is not None), "sensor", "value", "sd", "observed"])
    for t, round in enumerate(numbers):
        when = [round, times[t]] if times else [round]
        for sensor, *cell in zip(ids, value[t].tolist(), sd[t].tolist(), observed[t].tolist(), strict=True):
            writer.writerow([*when, as_text(sensor), *(str(x).lower() if x == x else "" for x in cell)])
    headers = {"Covnet-Stale": str(source.stale).lower()} | (
        {"Covnet-Warnings": ascii_json(warnings)} if warnings else {}
    )
    return Reply.of(text.getvalue().encode(), "text/csv; charset=utf-8", headers)
