"""Modes for a whole horizon from the cheapest course of each store in turn.

One store behind one meter has a single state, its energy, so dynamic programming finds its best course
whatever the tariffs. Plants may be curtailed meanwhile, and the other devices keep their power. A course has
only a few dozen powers to choose from, so just its modes are used.
"""

from dataclasses import dataclass

import numpy as np

from peerwatt.agents._market.depth import Demand
from peerwatt.agents._market.exclusive import Charger, Meter, Values
from peerwatt.agents._market.owner import OwnerModel
from peerwatt.devices._storage import Cells, Storage
from peerwatt.protocol._program import Floats
from peerwatt.scenario._common import Grid
from peerwatt.scenario._market.contract import BEHIND_INVERTER, HomeBattery
from peerwatt.scenario._market.schema import Agent
from peerwatt.schema._values import Horizon, spread
from peerwatt.solvers._modes import Off
from peerwatt.solvers._store import cheapest_course

_STEPS, _MOST_LEVELS = 40, 2000
"""Of energy in an interval at full power, and in the whole band. More judge modes better, and take time."""


@dataclass(frozen=True)
class Outlook:
    """What a search takes the world beyond the meter to be."""

    demand: Demand | None
    """None with no peers."""
    price: Floats
    penalty: Floats
    """[intervals, 2]: an injection x costs price · x + penalty · x² / 2 an hour."""


class Courses:
    def __init__(self, agent: Agent, owner: OwnerModel, tariff: Grid | None, horizon: Horizon) -> None:
        self._agent, self._owner, self._hours = agent, owner, horizon.hours
        self._limits = agent.meter_limits(horizon.intervals)[:, :, None]
        self._metered = any(isinstance(pair, Meter) for pair in owner.exclusive)
        self._tariff = tariff and [
            spread(x, horizon.intervals) for x in (tariff.sell_price, tariff.buy_price)
        ]
        self._stores = [
            (name, spec, cells)
            for name, _, spec in agent.devices()
            if isinstance(spec, Storage) and (cells := spec.cells(horizon)).charge_kw.any()
        ]
        self._plants = {
            name: spread(plant.kw, horizon.intervals)
            for kind in ("pv", "wind")
            for number, plant in enumerate(getattr(agent, kind))
            if plant.curtailable and not plant.uncertainty and (name := f"{kind}_{number}")
        }
        self._behind = [name for name, kind, _ in agent.devices() if kind in BEHIND_INVERTER]

    def modes(self, kw: dict[str, Floats], value: Values, outlook: Outlook, inertia: float) -> Off | None:
        """From a plan with these devices' powers. Turning a store or the meter round must gain `inertia`.

        None if the plan has no store with a course, or if none of them turns.
        """
        kw, before = dict(kw), np.sum([*kw.values()], axis=0)
        injection, turned = before, False
        for name, spec, cells in self._stores:
            if found := self._course(name, spec, cells, kw, outlook, inertia):
                turned |= bool((_turns(found[0], kw[name]) + _turns(found[1], before)).any())
                kw[name], injection = found
        if inertia and not turned:
            return None
        charges = {self._owner.devices[name].decisions["charge_kw"].id: kw[name] for name, *_ in self._stores}
        off: list[tuple[int, int]] = []
        for number, pair in enumerate(self._owner.exclusive):
            if isinstance(pair, Meter):
                first = np.where(pair.reach_kw.min(axis=1) > 0, injection > 0, pair.reach_kw[:, 0] > 0)
            elif pair.sides[0].id in charges and (isinstance(pair, Charger) or min(pair.most_kw) > 0):
                first = charges[pair.sides[0].id] < -1e-4 * pair.most_kw[0]
                if not isinstance(pair, Charger):  # It is held only where it would clash.
                    mixed = np.flatnonzero(pair.powers(value).min(axis=1) > 1e-4 * pair.most_kw[0]).tolist()
                    off += [(number * len(first) + at, int(first[at])) for at in mixed]
                    continue
            else:
                continue
            off += enumerate(first.astype(int).tolist(), number * len(first))
        return tuple(off)

    def _course(
        self, name: str, spec: Storage, cells: Cells, kw: dict[str, Floats], outlook: Outlook, inertia: float
    ) -> tuple[Floats, Floats] | None:
        """The store's injection and the meter's."""
        up, down = cells.gain * cells.charge_kw.max(), cells.drain * cells.discharge_kw.max()
        wanted = max(max(up, down) / _STEPS, (cells.high.max() - cells.low.min()) / _MOST_LEVELS)
        step = up / np.ceil(up / wanted) if up > wanted else wanted
        kwh = step * np.arange(-int(down / step + 1e-6), int(up / step + 1e-6) + 1)
        own = -kwh / np.where(kwh > 0, cells.gain, cells.drain) + np.zeros((len(cells.low), 1))
        barred = (-own > cells.charge_kw[:, None] + 1e-6) | (own > cells.discharge_kw[:, None] + 1e-6)
        barred |= (own < 0) & (-own < cells.least_kw - 1e-6)

        def total(names: list[str], of: dict[str, Floats] = kw) -> Floats:
            return np.asarray(sum((of[one] for one in names), np.zeros(len(own)))[:, None])

        now, others = total([*kw]), [one for one in kw if one != name and one not in self._plants]
        least, plants = own + total(others), total([*self._plants], self._plants)
        if isinstance(spec, HomeBattery):
            floor, ceiling = spec.allowed_kw(total(others) + plants)
            barred |= (own < floor - 1e-6) | (own > ceiling + 1e-6)
        if (inverter := self._agent.inverter_kw) is not None:
            passing = total([one for one in others if one in self._behind]) + own * (name in self._behind)
            pv = total([one for one in self._plants if one in self._behind], self._plants)
            plants = plants - (passing + pv - inverter).clip(0, pv)
            barred |= (passing > inverter + 1e-6) | (passing + pv < -inverter - 1e-6)
        low, high = np.maximum(least, self._limits[0]), np.minimum(least + plants, self._limits[1])
        barred |= low > high + 1e-6
        curtails = self._plants and (total([*self._plants]) < plants - 1e-3 * plants.max()).any()
        choices = np.array([np.clip(p, low, high) for p in (high, *((low, 0, now) if curtails else ()))])
        costs = np.array([self._cost(p, now, outlook) + inertia * _turns(p, now) for p in choices])
        cost = costs.min(axis=0) + spec.wear_cost * np.abs(kwh) + inertia * _turns(own, kw[name][:, None])
        course = cheapest_course(
            np.where(barred, np.inf, cost), round(kwh[0] / step), cells.low / step, cells.high / step
        )
        if course is None:
            return None
        taken = np.arange(len(course)), course
        return own[taken], choices[costs.argmin(axis=0)[taken], *taken]

    def _cost(self, p: Floats, now: Floats, outlook: Outlook) -> Floats:
        """[intervals, any]: of these injections, each shared in the best way by peers and the retailer."""
        cost, sale = outlook.price[:, :1] * p + outlook.penalty[:, :1] * p**2 / 2, p
        if (demand := outlook.demand) is None:
            sale = 0 * p
        elif self._tariff:
            sold, bought = (demand.taken_at(price) for price in self._tariff)
            if self._metered:
                sold, bought = np.where(p > 0, sold.clip(0), 0), np.where(p > 0, 0, bought.clip(max=0))
            sale = np.clip(p, bought, sold)
        if demand:
            cost = cost - demand.earned(sale)
        if self._tariff:
            cost = cost - (p - sale) * np.where(p > sale, *(price[:, None] for price in self._tariff))
        peak = self._agent.peak_price * (min(now.min(), 0) - p).clip(0)
        return np.asarray(self._hours * cost + peak)


def _turns(kw: Floats, before: Floats) -> Floats:
    """1 where a power changes its direction or starts from rest, but for rounding."""
    small = 0.01 * np.abs(kw).max()
    return np.asarray(((kw > small) & (before < small / 9)) | ((kw < -small) & (before > -small / 9)), float)
