"""`covnet accuracy`: how good the estimate is and what would improve it, in sentences."""

from __future__ import annotations

import math
from argparse import ArgumentTypeError, Namespace
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

from covnet.cli._command import add_command, number
from covnet.cli._output import NO_ESTIMATE, note_remarks, percent, print_json
from covnet.cli._settings import ESTIMATORS, SAMPLINGS, parse_budget, share_of
from covnet.limits import FEW_ROUNDS

if TYPE_CHECKING:
    from covnet.cli._command import Subparsers
    from covnet.client import Client

__all__ = ["add_parser"]

_ROUGH_ERROR = 0.5  # beyond this error, the covariance that the advice starts from is unreliable
_FIT_WAIT_SECONDS = 10
_NO_ERROR = 1e-6  # less than this is rounding
_NO_FITTED_FORECAST = (
    "The fitted estimate has no forecast: to size its budget, run `sensors-sim replay` on a recording.\n"
    "The rest is for the normalized estimate, whose error is now about {}."
)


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
    estimator = args.estimator or settings["estimator"]
    ask = partial(client.accuracy, args.network, wait=_FIT_WAIT_SECONDS if estimator == "fitted" else None)

    def advice(estimator: str) -> dict[str, Any]:
        budget, is_share = args.budget or (None, False)
        budget = share_of(budget, settings["sensors"]) if budget and is_share else budget
        return ask(estimator=estimator, target=args.target, budget=budget, sampling=args.sampling)

    if args.json:
        print_json(advice(estimator))
        return
    accuracy = ask(estimator=estimator)
    if obstacle := _why_no_error(accuracy):
        print(obstacle)
        note_remarks(accuracy | {"fallback": None})
        return
    sentences = list(_present_error(accuracy, args.target))
    if args.target is None and args.budget is None:
        sentences.append("Pass --target 5% for what an error of 5% takes, or --budget 25% to try a budget.")
    else:
        running = advice("normalized" if estimator == "fitted" else estimator)
        if estimator == "fitted" and not accuracy["fallback"]:
            sentences.append(_NO_FITTED_FORECAST.format(percent(running["relative_error"] or 0)))
        sentences += _forecasts(running, share_of(100, settings["sensors"]))
    print(*sentences, sep="\n")
    note_remarks(accuracy)


def _why_no_error(accuracy: dict[str, Any]) -> str | None:
    if not (rounds := accuracy["rounds"]):
        return NO_ESTIMATE
    if rounds < FEW_ROUNDS:
        return f"It is too early to judge the error: that takes {FEW_ROUNDS} rounds, not {rounds}."
    if accuracy["relative_error"] is None:
        return "The error is not known: too few readings have arrived, or no sensor's readings have varied."
    return None


def _present_error(accuracy: dict[str, Any], target: float | None) -> Iterator[str]:
    error, estimator = accuracy["relative_error"], accuracy["estimator"]
    subject = (
        f"After {accuracy['rounds']:,} rounds, the {'running' if accuracy.get('fallback') else estimator}"
    )
    if error < _NO_ERROR:
        yield f"{subject} estimate has lost nothing to sampling: it equals the covariance of every reading."
    else:
        yield f"{subject} estimate is about {percent(error)} away from the covariance of every reading."
    if target is not None and error <= target:
        yield f"That meets the target of {100 * target:g}%."
    if accuracy["warnings"]:
        yield "Do not rely on these figures until the warnings are dealt with."


def _forecasts(accuracy: dict[str, Any], full_budget: float) -> Iterator[str]:
    conditions = f"in {accuracy['rounds']:,} rounds, with {accuracy['advice_for']['sampling']} sampling"
    present_error = accuracy["relative_error"] or 0

    def described(budget: float) -> str:
        return f"{budget:,g} reading{'s' * (budget != 1)} a round ({percent(budget / full_budget)} of all)"

    if target := accuracy.get("target"):
        goal, rounds, budget = f"{100 * target:g}%", accuracy["rounds_needed"], accuracy["budget_needed"]
        budget = budget and min(_rounded_up(budget), full_budget)
        if present_error > target:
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
            "an error that cannot be told yet" if error is None else f"an error of about {percent(error)}"
        )
        yield f"A budget of {described(budget)} would give {outcome} {conditions}."
    if present_error > _ROUGH_ERROR:
        yield "While the error is this large, take that as a rough guide."


def _rounded_up(amount: float) -> float:
    """The amount with two significant digits, rounded up so that the advice is still enough."""
    unit = 10.0 ** (math.floor(math.log10(amount)) - 1)
    return math.ceil(round(amount / unit, 6)) * unit
