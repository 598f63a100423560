"""How soon, and in how many copies, a node asks for what is missing.

A resent body is marked as such, so the receiver learns whether its ask was needed. The timer shrinks
while most asks are, and grows while most are not. On a clean network it stays at its longest, and
almost nothing is asked.
"""

import math

_SHORTEST_S = 0.002
_MEMORY = 200
"""The loss estimate spans about this many bodies."""
_RISK = 0.03
"""The chance that all copies of a frame are lost."""
_MOST_COPIES = 5


class Pace:
    def __init__(self, longest_s: float) -> None:
        self.longest_s = longest_s
        self.ask_after_s = longest_s
        self.copies = 1
        self._bodies = 0.0
        self._recovered = 0.0

    @property
    def lossy(self) -> bool:
        return self._recovered > 0

    def learn(self, bodies: int, recovered: int, needless: int) -> None:
        """Takes in one wait: its bodies, those that came as resends, and those asked for in vain."""
        if recovered > needless:
            self.ask_after_s = max(self.ask_after_s * (0.8 if needless else 0.6), _SHORTEST_S)
        elif needless > recovered:
            self.ask_after_s = min(self.ask_after_s * 1.25, self.longest_s)
        fade = math.exp(-bodies / _MEMORY)
        self._bodies = self._bodies * fade + bodies
        self._recovered = self._recovered * fade + recovered
        loss = self._recovered / (self._bodies + 1)
        self.copies = 1 if loss <= _RISK else min(math.ceil(math.log(_RISK, loss)), _MOST_COPIES)
