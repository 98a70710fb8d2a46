"""`covnet tokens`: issue, list and revoke a network's tokens."""

from __future__ import annotations

from argparse import Namespace
from typing import TYPE_CHECKING

from covnet.cli._command import add_command
from covnet.cli._output import cell, note, print_json, print_records

if TYPE_CHECKING:
    from covnet.cli._command import Subparsers
    from covnet.client import Client

__all__ = ["add_parser"]


def add_parser(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "tokens",
        help="issue, list and revoke a network's tokens",
        description="Manage the tokens that are good for one network. This takes the admin token.",
    )
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)
    create = add_command(
        actions, "create", _create, help="issue a token and print its secret", examples=["lab --role node"]
    )
    create.add_argument(
        "--role",
        choices=["node", "read"],
        required=True,
        help="node: send readings and read the plan; read: change nothing",
    )
    add_command(actions, "list", _list, help="list the tokens, without their secrets", examples=["lab"])
    revoke = add_command(actions, "revoke", _revoke, help="revoke a token", examples=["lab ID"], json=False)
    revoke.add_argument("id", help="the token's id, from `covnet tokens list`")


def _create(client: Client, args: Namespace) -> None:
    token = client.create_token(args.network, args.role)
    if args.json:
        print_json(token)
    else:
        print(cell(token["token"]))
        note(f"This {args.role} token has the id {token['id']}. Its secret is not shown again.")


def _list(client: Client, args: Namespace) -> None:
    tokens = client.tokens(args.network)
    if args.json:
        print_json(tokens)
    elif tokens:
        print_records(["id", "role", "created"], tokens)
    else:
        note(f"{args.network} has no tokens: issue one with `covnet tokens create`.")


def _revoke(client: Client, args: Namespace) -> None:
    client.revoke_token(args.network, args.id)
    note(f"Revoked {args.id}.")
