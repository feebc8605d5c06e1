# %% [markdown]
# # A robust nonlinear fit
#
# The data are weekly readings of CO₂ on Mauna Loa from 1958 to 2001 (Keeling and Whorf, bundled with
# statsmodels). We spoil them as a leaking instrument might: a fifth of the readings come out too low.

# %%
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2

import irpnm_model as im

weekly = co2.load_pandas().data["co2"].dropna()
years, clean = (weekly.index - weekly.index[0]).days.to_numpy() / 365.25, weekly.to_numpy()
rng = np.random.default_rng(0)
readings = clean - (rng.random(clean.size) < 0.2) * rng.exponential(25, clean.size)

# %% [markdown]
# The curve is a base level, an excess that grows exponentially, and a yearly wave. It is not linear in the
# rate or the phase. The derivatives come from the expression, so there is no Jacobian to write.

# %%
base, excess, rate, height, phase = (
    im.Variable(name=name) for name in ("base", "excess", "rate", "height", "phase")
)
trend = base + excess * np.exp(rate * years)
curve = trend + height * np.sin(2 * np.pi * years + phase)
start = {base: 280, excess: 30, rate: 0.02, height: 1, phase: 1}

fits = {
    "squares, clean data": np.sum((curve - clean) ** 2),
    "squares": np.sum((curve - readings) ** 2),
    "Cauchy": np.sum(np.log1p((curve - readings) ** 2)),
}
fig, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
ax.plot(1958.24 + years, readings, ".", color="0.7", markersize=2)
for (name, objective), style in zip(fits.items(), ("k:", "C1", "C0"), strict=True):
    result = im.minimize(objective, x0=start)
    found = f"level {base.value + excess.value:.1f} ppm, doubling in {np.log(2) / rate.value:.1f} years"
    print(f"{name:20} {result.status} after {result.nit:2} steps: {found}")
    ax.plot(1958.24 + years, trend.value, style, label=name, zorder=3 if ":" in style else 2)
ax.set(xlabel="year", ylabel="CO₂ (ppm)", ylim=(280, 380))
ax.legend()
plt.show()

# %% [markdown]
# Least squares is dragged down, and Cauchy's loss stays with the fit to the clean data. Every fit ends
# `stationary`, never `optimal`: a model with a nonlinear map may have better points elsewhere, and the start
# chooses among them. `check()` says what is left of the method's assumptions.

# %%
print(im.Problem(fits["Cauchy"]).check())

# %% [markdown]
# ## With a penalty
#
# The wave is not quite a sine. We offer it ten harmonics, and a group penalty keeps those that it needs.
# Penalties, bounds and convex constraints go with a nonlinear map as with a linear one.

# %%
angles = 2 * np.pi * np.outer(years, np.arange(1, 11))
weights = im.Variable((2, 10), name="weights")
wave = np.sin(angles) @ weights[0] + np.cos(angles) @ weights[1]
objective = im.studentt(trend + wave - readings) + 60 * np.linalg.norm(weights, axis=0).sum()
result = im.minimize(objective, [rate >= 0], x0={base: 280, excess: 30, rate: 0.02})
print(result.status, "with the amplitudes", np.linalg.norm(weights.value, axis=0).round(2))

fig, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
season = (0.24 + years) % 1
ax.plot(12 * season, readings - trend.value, ".", color="0.7", markersize=2)
ax.plot(12 * np.sort(season), wave.value[np.argsort(season)])
ax.set(xlabel="months into the year", ylabel="ppm above the trend", ylim=(-8, 6))
plt.show()
