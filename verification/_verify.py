"""Judges a stored result. The checks themselves belong to its scheme."""

from dataclasses import replace

from peerwatt.outcome._scheme import Verdict
from peerwatt.outcome._stored import StoredResult
from peerwatt.protocol._schemes import community_module, scheme_module
from peerwatt.schema._errors import InputError

_NO_FIGURES = dict.fromkeys(("central_cost", "gap", "max_imbalance_kw"))


def verify_result(result: StoredResult) -> Verdict:
    """Its figures name who was left out, since the rest is judged without them."""
    verdict, left_out = _verdict(result), {key: result.summary[key] for key in ("absent", "expelled")}
    return replace(verdict, figures={**verdict.figures, **left_out})


def _verdict(result: StoredResult) -> Verdict:
    if result.of_days:
        from peerwatt.verification._market.days import verify_days

        return verify_days(result, verify_result)
    status = result.summary["status"]
    if status == "converged":
        return _judge(result)
    reason = result.summary.get("reason")
    failure = f"the run did not clear: its status is {status}" + (f" ({reason})" if reason else "")
    if status != "not_converged":
        return Verdict(_NO_FIGURES, [failure])
    try:
        verdict = _judge(result)  # How far off it stopped is worth knowing.
    except InputError:
        return Verdict(_NO_FIGURES, [failure])
    return Verdict(verdict.figures, [failure, *verdict.failures], verdict.unchecked)


def _judge(result: StoredResult) -> Verdict:
    scheme = result.scenario.scheme
    if result.summary["scheme"] != scheme:
        return Verdict(_NO_FIGURES, [f"the summary's scheme is not the scenario's, which is {scheme}"])
    checks = community_module("_verify") if result.side else scheme_module(scheme, "verification", "verify")
    try:
        verdict: Verdict = checks.verify(result)
    except (LookupError, ValueError, TypeError) as error:
        # Edited files can hold anything: an unknown agent, an interval past the end, a word for a number.
        return Verdict(_NO_FIGURES, [f"the files do not fit their scenario: {type(error).__name__}: {error}"])
    return verdict
