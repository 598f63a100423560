"""Judges whatever folder `verify` is given: a settlement, or a result with the settlements that it holds."""

from pathlib import Path

from peerwatt.outcome._scheme import Verdict
from peerwatt.outcome._stored import open_result
from peerwatt.schema._errors import InputError, Problem
from peerwatt.verification._verify import verify_result


def verify_folder(folder: Path) -> Verdict:
    is_settlement = (folder / "settlement.json").is_file()
    verdict = Verdict({}, []) if is_settlement else _of_result(folder)
    if not (is_settlement or any(folder.glob("settlement-*"))):
        return verdict
    from peerwatt.community._settlement.audit import verify_settlement
    from peerwatt.community._settlement.files import settlements_in

    if is_settlement:
        return verify_settlement(folder)
    failures, unchecked = list(verdict.failures), list(verdict.unchecked)
    for path in settlements_in(folder).values():
        own = verify_settlement(path)
        failures += [f"{path.name}: {failure}" for failure in own.failures]
        unchecked += [f"in {path.name}, {check}" for check in own.unchecked]
    return Verdict(verdict.figures, failures, unchecked)


def _of_result(folder: Path) -> Verdict:
    if (result := open_result(folder)).of_replay:
        remedy = "Give a market's result, or a settlement"
        raise InputError(Problem(str(folder), "", "is a replay, which keeps no market to judge", remedy))
    return verify_result(result)
