# %% [markdown]
# # What is a shared battery worth to a street?
#
# This study clears a small market for several sizes of battery and several trade fees, and plots what the
# street saves. Each `# %%` begins a cell, so Jupyter and most editors open the file as a notebook.

# %%
import matplotlib.pyplot as plt
import numpy as np

import peerwatt

# %% [markdown]
# ## The street
#
# Two roofs produce at noon, and the homes draw most in the evening. The shapes are made up.

# %%
hours = np.arange(1, 24, 2)
sun = np.clip(np.sin((hours - 6) / 12 * np.pi), 0, None)
demand = 0.6 + 1.4 * np.exp(-(((hours - 19) / 3) ** 2))


def street(battery_kwh: float, fee: float) -> peerwatt.Scenario:
    agents = [
        {"id": "farm", "pv": [{"kw": 9 * sun}], "load": [{"kw": demand}]},
        {"id": "villa", "pv": [{"kw": 4 * sun}], "load": [{"kw": demand}]},
        {"id": "flats", "load": [{"kw": 2 * demand}]},
    ]
    if battery_kwh:
        battery = {"capacity_kwh": battery_kwh, "charge_kw": 8, "discharge_kw": 8, "wear_cost": 0.02}
        agents.append({"id": "store", "battery": [battery]})
    return peerwatt.build(
        {
            "horizon": {"intervals": len(hours), "minutes": 120},
            "grid": {"buy_price": 0.30, "sell_price": 0.08},
            "market": {"trade_fee": fee},
            "agent": agents,
        }
    )


# %% [markdown]
# ## The sweep
#
# Each point runs on the simulator, one for each core. A point that does not clear raises nothing, so each one
# is verified before it counts.

# %%
points = peerwatt.sweep(street, {"fee": [0.0, 0.02], "battery_kwh": range(0, 81, 20)}, verify=True).frame()
assert points["verify.ok"].eq(True).all(), points

savings = points.pivot(index="battery_kwh", columns="fee", values="saving")
print(savings.round(2))

# %% [markdown]
# ## The plot

# %%
figure, axes = plt.subplots(figsize=(7, 3.4), layout="constrained")
savings.plot(
    ax=axes, marker="o", xlabel="Size of the battery (kWh)", ylabel="Saving (USD a day)", ylim=(0, None)
)
axes.legend(title="Fee for each side (USD/kWh)", frameon=False)
figure.savefig("sweep.png")
