"""Refusing query parameters that a route would otherwise ignore."""

from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from fastapi import Request, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel

from covnet.api.problems import Problem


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
            yield from kind.model_fields if is_group else [parameter.alias]  # type: ignore[union-attr]
