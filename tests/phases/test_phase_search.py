"""The operator's search and acceptance, against agents whose supply curves are known."""

import numpy as np
import pytest
from scipy.optimize import linprog

from peerwatt.netmanager._phases.book import Band, Book, deviation
from peerwatt.netmanager._phases.search import SearchLimits, cutting_plane, fixed_step


class Blocks:
    """Each agent changes its request on one phase by up to `kw`, at a constant cost a kW."""

    def __init__(self, phases, kw, costs):
        self.changes = np.eye(3)[phases] * np.array(kw, dtype=float)[:, None]
        self.costs = np.abs(kw) * np.array(costs)

    def offers(self, signal):
        return self.changes * (self.changes @ signal > self.costs)[:, None]

    def cost(self, accepted):
        return np.abs(accepted).sum(axis=1) / np.abs(self.changes).sum(axis=1) @ self.costs

    def optimum(self, requests):
        """By a central linear programme: the least cost of exact balance, and what its duals would pay."""
        needed = -deviation(requests)[:2]
        answer = linprog(self.costs, A_eq=deviation(self.changes).T[:2], b_eq=needed, bounds=(0, 1))
        return answer.fun, answer.eqlin.marginals @ needed

    def least_deviation(self, requests):
        apart, off = deviation(self.changes).T, deviation(requests)
        rows = np.c_[np.vstack([apart, -apart]), -np.ones(6)]
        bounds = [(0, 1)] * len(self.costs) + [(0, None)]
        return linprog(np.r_[0 * self.costs, 1], A_ub=rows, b_ub=np.r_[-off, off], bounds=bounds).fun


def random_blocks(random, count, kw=1.0, price=1.0):
    signs = np.resize([1, 1, 1, -1, -1, -1], count)
    sizes, costs = random.uniform(5, 30, count), random.lognormal(-2.5, 1, count)
    return Blocks(np.arange(count) % 3, kw * signs * sizes, price * costs)


def negotiate(blocks, requests, kappa=0.0, *, price=0.2, rounds=60, step=None, floor_kw=0.0):
    book = Book(np.array(requests, dtype=float), Band(kappa, floor_kw), len(blocks.costs))
    limits = SearchLimits(price, 50 * price, rounds, 0.02)
    for signal in fixed_step(book, limits, step) if step else cutting_plane(book, limits):
        if len(book.choices) == rounds:
            break
        book.add(signal, blocks.offers(signal))
    return book


def after(book):
    return book.requests_kw + book.best.changes_kw.sum(axis=0)


@pytest.mark.parametrize("seed", range(8))
def test_finds_the_cheapest_balance_at_any_scale_without_tuning(seed):
    random = np.random.default_rng(seed)
    kw, price = 10.0 ** random.integers(-2, 5), 10.0 ** random.integers(-3, 4)
    blocks, requests = random_blocks(random, 30, kw, price), kw * random.uniform(-40, 40, 3)
    book = negotiate(blocks, requests, price=0.2 * price)
    assert np.ptp(after(book)) < 1e-4 * kw
    assert len(book.choices) <= 30
    least_cost, competitive_payment = blocks.optimum(requests)
    assert least_cost * (1 - 1e-6) <= blocks.cost(book.best.changes_kw) <= book.best.payment
    assert book.best.payment <= 1.05 * competitive_payment
    assert np.abs(book.signals.sum(axis=1)).max() < 1e-9 * price


@pytest.mark.parametrize("seed", range(4))
def test_too_little_flexibility_gives_the_best_balance_below_the_cap(seed):
    random = np.random.default_rng(seed)
    blocks, requests = random_blocks(random, 6), np.array([150, 20, -30.0]) + random.uniform(-20, 20, 3)
    book = negotiate(blocks, requests)
    assert not book.balanced
    assert book.best.excess_kw == pytest.approx(blocks.least_deviation(requests), rel=2e-3)
    assert np.abs(book.signals).max() <= 10 + 1e-9
    assert np.abs(book.best.signal).max() < 5


@pytest.mark.parametrize("requests", [(60, 30, 15), (-60, -30, -15), (20, -5, -15), (20, -5, -15.01)])
def test_the_band_lies_on_both_sides_of_a_mean_of_either_sign(requests):
    totals = after(negotiate(random_blocks(np.random.default_rng(1), 30), requests, kappa=0.1))
    assert np.abs(deviation(totals)).max() == pytest.approx(0.1 * abs(totals.mean()), rel=1e-4, abs=1e-6)


def test_a_floor_widens_the_band_around_a_small_mean():
    totals = after(negotiate(random_blocks(np.random.default_rng(1), 30), (20, -5, -15), 0.02, floor_kw=3))
    assert np.abs(deviation(totals)).max() == pytest.approx(3, rel=1e-4)


def test_cheap_offers_are_taken_in_full_and_the_marginal_one_in_part():
    book = negotiate(Blocks([0, 0, 0], [-10, -10, -10], [0.3, 0.1, 0.2]), (45, 30, 30))
    assert book.best.changes_kw[:, 0] == pytest.approx([0, -10, -5])
    assert -book.best.signal[0] == pytest.approx(0.2, rel=0.05)


def test_a_few_rounds_still_reach_a_balance_that_needs_a_high_signal():
    assert negotiate(Blocks([0], [-20], [4.0]), (45, 30, 30), rounds=5).balanced


def test_the_fixed_step_follows_the_paper_and_depends_on_its_step():
    blocks = Blocks([0], [-20], [0.25])
    book = negotiate(blocks, (45, 30, 30), step=0.01)
    assert book.signals == pytest.approx(np.outer(range(4), [-0.1, 0.05, 0.05]))
    assert book.balanced
    assert not negotiate(blocks, (45, 30, 30), step=0.0001).balanced


def test_offers_against_the_signal_and_withdrawn_ones_are_not_accepted():
    book = Book(np.array([45.0, 30, 30]), Band(0), 3)
    book.add(np.array([-0.2, 0.1, 0.1]), np.array([[-15, -1, 0], [-1e25, 0, 0], [-5, 0, 0.0]]))
    assert book.balanced
    assert not book.best.changes_kw[0].any()
    book.withdraw([1])
    assert book.best.changes_kw[:, 0] == pytest.approx([0, 0, -5])


def test_an_earlier_offer_is_not_accepted_at_a_signal_that_pays_less():
    book = Book(np.array([45.0, 30, 30]), Band(0), 1)
    book.add(np.array([-0.4, 0.2, 0.2]), np.array([[-20.0, 0, 0]]))
    book.add(np.array([-0.2, 0.1, 0.1]), np.zeros((1, 3)))
    assert not book.choices[-1].changes_kw.any()
    assert book.best.signal[0] == -0.4
