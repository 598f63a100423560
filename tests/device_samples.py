"""One device beside a tariff, in each scheme. It does what is cheapest at that tariff in all of them."""

from microgrid_samples import chain, scenario_data

SCHEMES = ("p2p", "microgrids", "phase-balancing")


def in_scheme(scheme, kind, device, prices):
    if scheme == "microgrids":
        owner = {"id": "owner", "feeder": chain(), kind: [{**device, "bus": "2"}]}
        return scenario_data([owner], price=prices)
    other = {"id": "other", "load": [{"kw": 1}]}
    return {
        "scheme": scheme,
        "horizon": {"intervals": len(prices)},
        "grid": {"buy_price": prices, "sell_price": min(0.0, *prices)},
        "agent": [{"id": "owner", kind: [device]}, other],
    }


def column_of(result, kind, name):
    return [row[name] for row in result.rows("devices") if (row["agent"], row["kind"]) == ("owner", kind)]
