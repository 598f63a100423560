"""The operator's search for signals that balance all remaining intervals at once.

It is an ADMM. Each agent is given the signals and a target, and offers a change. The operator projects the
total onto the band, which gives the next signals and targets. An offer is the agent's best answer to its own
*marginal* signals, which the operator knows, and so it can bound what the offer costs without being told.

Arrays are [agents, remaining intervals, phases].
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.optimize import nnls

from peerwatt.coordinator._penalties import largest_factor, outweighs
from peerwatt.netmanager._phases.book import Band, beyond, deviation, rounding_kw
from peerwatt.netmanager._phases.mix import Mix, Offers
from peerwatt.netmanager._phases.search import SearchLimits
from peerwatt.protocol._phases.messages import Lead
from peerwatt.protocol._program import Floats

Search: TypeAlias = Generator[list[Lead], Floats, None]

_RELAXATION = 1.5  # Nearer 2 takes longer steps, and overshoots more.
_SLOWING_ROUNDS = 40  # Sooner ends cycles earlier, and later leaves a penalty longer to find its size.
_ROUGH, _FINE = 0.02, 0.003
"""What the offers may miss their targets by, as a share of the unbalance, to become firm and to be mixed."""
_ROUGH_ROUNDS, _FINE_ROUNDS, _PROBES = 40, 30, 20
"""More give a cheaper mix, and leave fewer rounds for another attempt."""
_ATTEMPTS = 3  # More try more of the stores' modes, at a cost in rounds.


@dataclass(frozen=True)
class Proposal:
    signals: Floats
    mix: Mix
    uplifts: Floats
    """[agents]"""


class Forward:
    def __init__(self, requests_kw: Floats, band: Band, limits: SearchLimits, agents: int) -> None:
        self._requests_kw, self._band, self._limits = requests_kw, band, limits
        self._kw = float(np.sqrt(np.mean(deviation(requests_kw) ** 2)))
        self._base = limits.price * np.sqrt(agents) / self._kw / 2
        self._target = np.zeros((agents, *requests_kw.shape))
        self._stiffness = np.full_like(self._target, self._base)
        self._signals = np.zeros(requests_kw.shape)
        self._pieces = np.zeros((len(requests_kw), 2))
        """The linear band that each interval was last held to."""
        self._before = self._signals, self._target
        self._steps = self._rounds = 0
        self._miss = np.inf
        self.excess_kw = np.inf
        self.proposal: Proposal | None = None

    def search(self) -> Search:
        """Yields the leads, and takes the offers. Where the stores' modes bar a balance, it tries others."""
        least = np.inf
        for _ in range(_ATTEMPTS):
            self._steps = 0
            yield from self._converge(None, _ROUGH, _ROUGH_ROUNDS)
            offers = Offers(self._requests_kw)
            yield from self._converge(offers, _FINE, _FINE_ROUNDS)
            mix = yield from self._probe(offers)
            self.proposal = Proposal(
                self._signals, mix, offers.uplifts(mix, self._signals, self._limits.tolerance)
            )
            if self._balanced(mix) or self._rounds_left < _PROBES or mix.excess_kw.sum() > 0.9 * least:
                return
            least = mix.excess_kw.sum()
            self._signals = self._limits.capped(self._signals + self._limits.price * mix.direction)

    @property
    def _rounds_left(self) -> int:
        return self._limits.rounds - self._rounds

    def _balanced(self, mix: Mix) -> bool:
        return bool((mix.excess_kw <= [rounding_kw(kw) / 2 for kw in self._requests_kw]).all())

    def _converge(self, offers: Offers | None, tolerance: float, most: int) -> Search:
        """Offers are firm if they are kept."""
        for number in range(max(min(most, self._rounds_left // 2), 1)):
            changes = yield from self._ask(self._signals, self._stiffness, offers)
            self._step(changes, frozen=offers is not None)
            if self._miss <= tolerance and number >= 2:
                return

    def _probe(self, offers: Offers) -> Generator[list[Lead], Floats, Mix]:
        """Asks, ever more loudly, for just what the mix still lacks."""
        step, mix = 0.02 * self._limits.price, offers.mix(self._pieces, self._limits.cap)
        for _ in range(min(_PROBES, self._rounds_left)):
            self.excess_kw = float(mix.excess_kw.max())
            if self._balanced(mix):
                break
            signals = self._limits.capped(self._signals + step * mix.direction)
            yield from self._ask(signals, np.full_like(self._target, 0.05 * self._base), offers)
            last, mix = mix, offers.mix(self._pieces, self._limits.cap)
            if mix.excess_kw.sum() > 0.7 * last.excess_kw.sum():
                if step >= self._limits.cap and mix.excess_kw.sum() > 0.999 * last.excess_kw.sum():
                    break
                step = min(4 * step, self._limits.cap)
        return mix

    def _ask(
        self, signals: Floats, stiffness: Floats, offers: Offers | None
    ) -> Generator[list[Lead], Floats, Floats]:
        self._rounds += 1
        changes = yield [
            Lead(signals, *own, offers is not None) for own in zip(self._target, stiffness, strict=True)
        ]
        changes = np.clip(changes, *(1e3 * np.abs(self._requests_kw).max() * np.array([-1, 1])))
        if offers is not None:
            offers.add(changes, signals - stiffness * (changes - self._target))
        return np.asarray(changes)

    def _step(self, changes: Floats, *, frozen: bool) -> None:
        # An agent that has never offered anything on a phase is not counted on to.
        moves = (changes != 0) | (self._target != 0)
        softness = np.where(moves.any(axis=1, keepdims=True), 1, 1e-9) / self._stiffness
        wanted = self._target + _RELAXATION * (changes - self._target) - softness * self._signals
        total, give = self._requests_kw + wanted.sum(axis=0), softness.sum(axis=0)
        signals = np.array(
            [self._project(at, *one, frozen) for at, one in enumerate(zip(total, give, strict=True))]
        )
        last, self._signals = self._signals, self._limits.capped(signals)
        self._target = (wanted + softness * self._signals) * moves.any(axis=1, keepdims=True)
        apart = np.sqrt(np.mean((changes - self._target).sum(axis=0) ** 2)) / self._kw
        unsure = np.sqrt(np.mean((self._signals - last) ** 2) / max(float(np.mean(self._signals**2)), 1e-300))
        self._miss = max(apart, unsure)
        self.excess_kw = max(map(self._band.excess, self._requests_kw + changes.sum(axis=0)))
        self._steps += 1
        if self._steps % 2 == 0:
            self._adapt()

    def _project(self, interval: int, total: Floats, give: Floats, frozen: bool) -> Floats:
        """The least signals s, weighed by `give`, that take total + give · s into the band."""
        root, found = np.sqrt(give / give.max()), []
        for slope, constant in [tuple(self._pieces[interval])] if frozen else self._band.pieces(-1, 1):
            # Lawson and Hanson's least-distance programme.
            rows = beyond(slope)
            excess = (rows @ total - constant) / self._kw
            system, aim = np.vstack([-(rows * root).T, excess]), np.array([0, 0, 0, 1.0])
            residual = system @ nnls(system, aim, maxiter=100)[0] - aim
            found.append((residual[:3] / max(-residual[3], 1e-12), slope, constant))
        shortest, *self._pieces[interval] = min(found, key=lambda one: float(one[0] @ one[0]))
        return np.asarray(self._kw * root * shortest / give)

    def _adapt(self) -> None:
        signal_move = np.abs(self._signals - self._before[0])
        power_move = self._stiffness * np.abs(self._target - self._before[1])
        self._before = self._signals, self._target
        noise, reach = 1e-4 * self._limits.price, largest_factor(self._steps, _SLOWING_ROUNDS)
        factor = np.where(outweighs(power_move, signal_move, noise), 1 / reach, 1)
        factor = np.where(outweighs(signal_move, power_move, noise), reach, factor)
        self._stiffness = np.clip(self._stiffness * factor, 0.02 * self._base, 30 * self._base)
