"""The operator's signed record of a day: the schedules that it began with, and every deal since."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np

from peerwatt.protocol._keys import verify_signature
from peerwatt.protocol._phases.messages import LEDGER_VERSION, Deal, LedgerData, statement
from peerwatt.protocol._program import Floats
from peerwatt.scenario._phases.schema import OPERATOR_ID

LEDGER = "ledger.json"


class Ledger:
    """Requests are [intervals, phases]."""

    def __init__(self, data: Mapping[str, Any]) -> None:
        if data["format_version"] != LEDGER_VERSION:
            raise ValueError(f"{LEDGER} has format {data['format_version']}, not {LEDGER_VERSION}")
        self.data = cast(LedgerData, data)
        self.deals = [Deal.from_data(entry) for entry in data["deals"]]
        self.signals: Floats = np.array([entry["signal"] for entry in data["intervals"]], dtype=float)
        self.rounds: list[int] = [entry["rounds"] for entry in data["intervals"]]
        self.preliminary_kw = {name: np.array(kw, dtype=float) for name, kw in data["preliminary_kw"].items()}

    @cached_property
    def final_kw(self) -> dict[str, Floats]:
        final = {name: kw.copy() for name, kw in self.preliminary_kw.items()}
        for deal in self.deals:
            final[deal.agent][deal.interval :] = deal.schedule_kw
        return final

    @cached_property
    def scheduled_kw(self) -> dict[str, Floats]:
        """What stood in each agent's schedule as each interval began."""
        scheduled = {name: kw.copy() for name, kw in self.preliminary_kw.items()}
        for deal in self.deals:
            scheduled[deal.agent][deal.interval + 1 :] = deal.schedule_kw[1:]
        return scheduled

    def deals_of(self, agent: str) -> list[Deal]:
        return [deal for deal in self.deals if deal.agent == agent]

    def forgeries(self, run_id: str, keys: Mapping[str, str]) -> Iterator[str]:
        def signed(signer: str, text: bytes, signature: str) -> bool:
            return signer in keys and verify_signature(run_id, keys[signer], text, bytes.fromhex(signature))

        content = {key: value for key, value in self.data.items() if key != "signature"}
        if not signed(OPERATOR_ID, statement("ledger", content), self.data["signature"]):
            yield f"{LEDGER} does not carry the operator's signature"
        for deal, entry in zip(self.deals, self.data["deals"], strict=True):
            for signer, key in ((deal.agent, "agent_signature"), (OPERATOR_ID, "operator_signature")):
                if not signed(signer, deal.statement, entry[key]):
                    yield f"{deal} lacks the signature of {signer}"
