"""Small markets for the tests of traders, reputation and the network models."""

import peerwatt


def trader(id, role, quadratic, linear, most=30, least=0, kvar_per_kw=0.0, **more):
    limits = {"min_kw": least, "max_kw": most, "kvar_per_kw": kvar_per_kw}
    return {
        "id": id,
        "role": role,
        "trader": {"cost_quadratic": quadratic, "cost_linear": linear, **limits},
        **more,
    }


def market(agents, intervals=1, **sections):
    return peerwatt.build({"horizon": {"intervals": intervals}, "agent": agents, **sections})


def chain(buses, *, ohm=0.2, kv=0.4, rating_a=None, ring=False):
    """Buses "0", "1", ... in a row, fed from the first. A ring joins the last to it."""
    ends = [(at, at + 1) for at in range(buses - 1)] + [(buses - 1, 0)] * ring
    return {
        "slack": "0",
        "buses": [{"id": str(at), "kv": kv} for at in range(buses)],
        "lines": [
            {"from_bus": str(a), "to_bus": str(b), "r_ohm": ohm, "x_ohm": ohm / 2, "rating_a": rating_a}
            for a, b in ends
        ],
    }


def four_traders(**sections):
    """On `chain(5)` the consumers sit at the far end, and pull it under 0.95 pu if nobody stops them."""
    agents = [
        trader("p1", "producer", 0.3, 3.0, kvar_per_kw=0.5, bus="1"),
        trader("p2", "producer", 0.5, 4.0, kvar_per_kw=0.5, bus="2"),
        trader("c1", "consumer", 0.4, 15.0, kvar_per_kw=0.5, bus="3"),
        trader("c2", "consumer", 0.6, 16.0, kvar_per_kw=0.5, bus="4"),
    ]
    return market(agents, **sections)


def cleared(scenario, folder, *, simulate=True, **options):
    """The result, once `verify` has passed it."""
    result = peerwatt.run(scenario, out=folder, simulate=simulate, **options)
    assert result.status == "converged", result.summary["reason"]
    assert not peerwatt.verify(result).failures
    return result


def sold(result, seller, buyer):
    return sum(row["kw"] for row in result.rows("trades") if (row["seller"], row["buyer"]) == (seller, buyer))


def at_bus(result, bus, interval=0):
    rows = result.rows("network")
    return next(row for row in rows if (row["element"], row["id"], row["interval"]) == ("bus", bus, interval))


UNIT = {"generator": [{"max_kw": 30, "cost_linear": 0.1, "cost_quadratic": 0.004}]}
STORE = {"battery": [{"capacity_kwh": 10, "charge_kw": 4, "discharge_kw": 4, "wear_cost": 0.01}]}


def village(**sections):
    devices = [UNIT, {"load": [{"kw": [4, 12]}]}, STORE, {"load": [{"kw": [2, 9]}]}, {"pv": [{"kw": [9, 0]}]}]
    agents = [{"id": str(at), "bus": str(at), **own} for at, own in enumerate(devices, 1)]
    if sections.pop("sparse", False):
        for at, agent in enumerate(agents):
            agent["partners"] = [
                other["id"] for other in agents[max(at - 1, 0) : at + 2] if other is not agent
            ]
    return market(agents, 2, **sections)
