"""`covnet accuracy`: how good the estimate is and what would improve it, in sentences."""

from __future__ import annotations

import math
from argparse import ArgumentTypeError, Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from covnet.cli._command import add_command, number
from covnet.cli._output import FEW_ROUNDS, NO_ESTIMATE, note_remarks, print_json
from covnet.cli._settings import ESTIMATORS, SAMPLINGS, parse_budget, share_of

if TYPE_CHECKING:
    from covnet.cli._command import Subparsers
    from covnet.client import Client

__all__ = ["add_parser"]

_ROUGH_ERROR = 0.5  # beyond this error, the covariance that the advice starts from is unreliable
_FIT_WAIT_SECONDS = 10
_NO_ERROR = 1e-6  # less than this is rounding


def add_parser(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "accuracy",
        _accuracy,
        help="say how good the estimate is",
        examples=["lab", "lab --target 5%", "lab --budget 25% --sampling together"],
    )
    parser.add_argument(
        "--target",
        type=_error,
        metavar="ERROR",
        help="say what it takes to reach this error, such as 5%% or 0.05",
    )
    parser.add_argument(
        "--budget", type=parse_budget, help="say what error this budget would give, such as 25%%"
    )
    parser.add_argument(
        "--sampling", choices=SAMPLINGS, help="for --target and --budget; default: the network's own"
    )
    parser.add_argument("--estimator", choices=ESTIMATORS, help="default: the network's own")


def _error(text: str) -> float:
    error = number(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    if error <= 0:
        raise ArgumentTypeError(f"expected an error above 0, such as 5% or 0.05, not {text!r}")
    return error


def _accuracy(client: Client, args: Namespace) -> None:
    settings = client.network(args.network)["settings"]
    budget, is_share = args.budget or (None, False)
    accuracy = client.accuracy(
        args.network,
        estimator=args.estimator,
        target=args.target,
        budget=share_of(budget, settings["sensors"]) if budget and is_share else budget,
        sampling=args.sampling,
        wait=_FIT_WAIT_SECONDS if (args.estimator or settings["estimator"]) == "fitted" else None,
    )
    if args.json:
        print_json(accuracy)
    else:
        print(*_sentences(accuracy, settings), sep="\n")
        note_remarks(accuracy)


def _sentences(accuracy: dict[str, Any], settings: dict[str, Any]) -> Iterator[str]:
    error, rounds = accuracy["relative_error"], accuracy["rounds"]
    if not rounds:
        yield NO_ESTIMATE
        return
    if rounds < FEW_ROUNDS:
        yield f"It is too early to judge the error: that takes {FEW_ROUNDS} rounds, not {rounds}."
        return
    if error is None:
        yield "The error is not known: too few readings have arrived, or no sensor's readings have varied."
        return
    estimator = "running" if accuracy.get("fallback") else accuracy["estimator"]
    subject = f"After {rounds:,} rounds, the {estimator} estimate"
    if error < _NO_ERROR:
        yield f"{subject} has lost nothing to sampling: it equals the covariance of every reading."
    else:
        yield f"{subject} is about {_percent(error)} away from the covariance that every reading would give."
    target, budget = accuracy.get("target"), accuracy.get("budget")
    if target is None and budget is None:
        yield "Pass --target 5% for what an error of 5% takes, or --budget 25% for the error of that budget."
        return
    if target is not None and error <= target:
        yield f"That meets the target of {100 * target:g}%."
    if estimator == "fitted":
        yield "What follows is for the normalized estimate, since there is no forecast for the fitted one."
    yield from _forecasts(accuracy, share_of(100, settings["sensors"]))
    if error > _ROUGH_ERROR:
        yield "While the error is this large, take that as a rough guide."


def _forecasts(accuracy: dict[str, Any], full_budget: float) -> Iterator[str]:
    sampling = (accuracy.get("advice_for") or {}).get("sampling", "independent")
    conditions = f"in {accuracy['rounds']:,} rounds, with {sampling} sampling"

    def described(budget: float) -> str:
        return f"{budget:,g} readings a round ({_percent(budget / full_budget)} of all)"

    if target := accuracy.get("target"):
        goal, rounds, budget = f"{100 * target:g}%", accuracy["rounds_needed"], accuracy["budget_needed"]
        budget = budget and min(_rounded_up(budget), full_budget)
        if accuracy["relative_error"] > target:
            yield (
                f"This plan would reach {goal} after about {_rounded_up(rounds):,.0f} rounds in all."
                if rounds
                else f"With this plan, more rounds alone are not expected to reach {goal}."
            )
        yield (
            f"A budget of about {described(budget)} would reach {goal} {conditions}."
            if budget
            else f"No budget is expected to reach {goal} {conditions}."
        )
    if budget := accuracy.get("budget"):
        error = accuracy["error_at_budget"]
        outcome = (
            "an error that cannot be told yet" if error is None else f"an error of about {_percent(error)}"
        )
        yield f"A budget of {described(budget)} would give {outcome} {conditions}."


def _percent(share: float) -> str:
    """The share as a percentage with two significant digits, which is as well as an error is known."""
    return f"{float(f'{100 * share:.2g}'):,g}%"


def _rounded_up(amount: float) -> float:
    """The amount with two significant digits, rounded up so that the advice is still enough."""
    unit = 10.0 ** (math.floor(math.log10(amount)) - 1)
    return math.ceil(round(amount / unit, 6)) * unit
