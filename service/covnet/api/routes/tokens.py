"""Tokens for one network."""

from fastapi import APIRouter, Request
from pydantic import TypeAdapter

from covnet.api.backend import Service
from covnet.api.body import read_json
from covnet.api.openapi import json_body
from covnet.api.problems import Problem
from covnet.api.query import ClosedRoute
from covnet.api.schemas import IssuedToken, Name, TokenList, TokenRequest

router = APIRouter(tags=["tokens"], route_class=ClosedRoute)

_REQUEST = TypeAdapter(TokenRequest)


@router.post("/{name}/tokens", status_code=201, openapi_extra=json_body(_REQUEST, node={"role": "node"}))
async def issue_token(name: Name, request: Request, backend: Service) -> IssuedToken:
    """Issue a token. It restricts nothing unless the service runs with `--token`."""
    grant, token = await backend.tokens.issue(name, (await read_json(request, _REQUEST)).role)
    return IssuedToken(**dict(grant), token=token)


@router.get("/{name}/tokens")
async def list_tokens(name: Name, backend: Service) -> TokenList:
    await backend.networks.record(name)  # an unknown network is 404, not an empty list
    return TokenList(tokens=await backend.tokens.grants(name))


@router.delete("/{name}/tokens/{id}", status_code=204)
async def revoke_token(name: Name, id: str, backend: Service) -> None:
    if not await backend.tokens.revoke(name, id):
        raise Problem.at("id", f"{name} has no such token; use an `id` from its list of tokens", status=404)
