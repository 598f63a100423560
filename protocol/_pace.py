"""How soon, and in how many copies, a node asks for what is missing.

A node asks once no body has come for a while. A resent body is marked as such, so it learns whether the
ask was needed. The timer shrinks while most asks are, and grows while most are not. On a clean network
it stays long, and almost nothing is asked.
"""

import math

_SHORTEST_S = 0.002
_MEMORY = 200
"""The loss estimate spans about this many bodies."""
_RISK = 0.05
"""The chance that all copies of a frame are lost."""
_MOST_COPIES = 5
MANY = 4
_NAPS_A_WAIT = 4
_LONGEST_NAP_S = 0.05


class Pace:
    def __init__(self, longest_s: float) -> None:
        self.longest_s = longest_s
        self.ask_after_s = longest_s / 2
        self.copies = 1
        self.nap_s = 0.0
        """How long frames may pile up while many are missing. Waking for each costs more than reading it."""
        self._overshot = False
        """The timer falls steeply until it has once been too short."""
        self._bodies = 0.0
        self._recovered = 0.0

    @property
    def lossy(self) -> bool:
        return self._recovered > 0

    def learn(self, bodies: int, recovered: int, needless: float, seconds: float) -> None:
        """Takes in one wait: its bodies, those that came as resends, and the asks made in vain."""
        if recovered > needless:
            self.ask_after_s = max(self.ask_after_s * (0.85 if self._overshot else 0.3), _SHORTEST_S)
        elif needless > recovered:
            self._overshot |= self.ask_after_s < self.longest_s / 8
            self.ask_after_s = min(self.ask_after_s * 1.25, self.longest_s)
        if bodies >= MANY:
            self.nap_s = min((self.nap_s + seconds / _NAPS_A_WAIT) / 2, _LONGEST_NAP_S, self.ask_after_s / 2)
        fade = math.exp(-bodies / _MEMORY)
        self._bodies = self._bodies * fade + bodies
        self._recovered = self._recovered * fade + recovered
        loss = self._recovered / (self._bodies + 1)
        self.copies = 1 if loss <= _RISK else min(math.ceil(math.log(_RISK, loss)), _MOST_COPIES)
