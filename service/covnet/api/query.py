"""Query parameters: refusing those that a route would otherwise ignore, and choosing sensors."""

from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from fastapi import Request, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel, Field

from covnet.api.problems import Problem
from covnet.ingest.errors import unknown_sensor
from covnet.network.settings import Settings


class ClosedRoute(APIRoute):
    """A route that takes only the parameters it declares: `DELETE /lab?sensor=a` must not delete `lab`."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle, known = super().get_route_handler(), list(self._parameters())
        fix = f"check its spelling against {', '.join(known)}" if known else "leave it out"

        async def checked(request: Request) -> Response:
            if request.scope["query_string"]:
                for name in request.query_params:
                    if name not in known:
                        raise Problem.at(name[:140] or "query", f"this route has no such parameter; {fix}")
            return await handle(request)

        return checked

    def _parameters(self) -> Iterator[str]:
        for parameter in self.dependant.query_params:
            kind = parameter.field_info.annotation
            is_group = isinstance(kind, type) and issubclass(kind, BaseModel)
            fields = kind.model_fields if is_group else {parameter.alias: parameter}  # type: ignore[union-attr]
            yield from (field.alias or name for name, field in fields.items())


class SensorChoice(BaseModel):
    sensors: list[str] = Field([], description="Only these ids, separated by commas, in this order.")
    sensor: list[str] = Field([], description="The same, one id at a time, for ids that hold commas.")

    def positions(self, settings: Settings) -> list[int]:
        """The chosen sensors' positions; empty if none was named."""
        ids = self.sensor
        for given in self.sensors:
            ids = ids + ([given] if given in settings.index else given.split(","))
        for sensor in ids:
            if sensor not in settings.index:
                raise unknown_sensor("sensors", sensor)
        if len(set(ids)) < len(ids):
            raise Problem.at("sensors", "an id is repeated; name each sensor once")
        return [settings.index[sensor] for sensor in ids]
