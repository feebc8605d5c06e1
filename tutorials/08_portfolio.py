# %% [markdown]
# # A portfolio with higher moments
#
# Variance punishes gains as much as losses. An investor also likes skewness and dislikes heavy tails, and
# the third moment makes the objective nonconvex. We use the monthly returns of six shares and the S&P 500
# from 1997 to 2022 (Yahoo Finance; bundled with Matplotlib). They were picked with hindsight, so this is a
# lesson in modelling and not in investing.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import cbook

import irpnm_model as im

with cbook.get_sample_data("Stocks.csv") as file:
    prices = pd.read_csv(file, comment="#", index_col="Date", parse_dates=True)
prices = prices.drop(columns=["DELL", "GOOGL", "^IXIC"]).dropna()
returns = prices[prices.index.day == 1].pct_change().dropna()
mean = returns.mean().to_numpy()
centred = returns.to_numpy() - mean

# %% [markdown]
# Each central moment of the portfolio's return is a mean over the months of a power of u = (centred @ w).
# So no tensor of co-moments is needed: one scalar formula does it. The coefficients below are those of the
# Taylor series of a utility with constant relative risk aversion γ.

# %%
risk = im.smooth_atom(lambda u, a, b, c: a * u**2 - b * u**3 + c * u**4, name="risk")

w = im.Variable(len(mean), nonneg=True, name="w")
gamma = im.Parameter(value=5.0, name="gamma")
a = gamma / 2
b = a * (gamma + 1) / 3
c = b * (gamma + 2) / 4

models = {
    "mean and variance": a * im.sum_squares(centred @ w),
    "four moments": risk(centred @ w, a=a, b=b, c=c),
}
problems = {
    name: im.Problem(term / len(centred) - mean @ w, [im.sum(w) == 1]) for name, term in models.items()
}

aversions = np.geomspace(0.5, 30, 25)
fig, axes = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
for ax, (name, problem) in zip(axes, problems.items(), strict=True):
    weights = np.array([point.x for point in problem.path(gamma, aversions)])
    ax.stackplot(aversions, weights.T, labels=returns.columns)
    ax.set(title=name, xscale="log", xlabel="risk aversion γ", xlim=aversions[[0, -1]], ylim=(0, 1))
axes[0].set_ylabel("weight")
axes[1].legend(loc="center left", bbox_to_anchor=(1, 0.5))
plt.show()

# %% [markdown]
# With these coefficients the quartic happens to be convex, and the compiler finds that out. An investor who
# chases skewness harder has a nonconvex problem: the status becomes `stationary`, and several starts are
# worth their cost. The two constraints together are the simplex, which has an exact projection.

# %%
rows = {}
for taste in 0, 5, 20, 40:
    objective = risk(centred @ w, a=2.5, b=taste, c=9) / len(centred) - mean @ w
    result = im.minimize(objective, [im.sum(w) == 1], starts=5, seed=0)
    earned = returns @ result.x
    rows[f"b = {taste}"] = {
        "status": result.status,
        "mean": earned.mean(),
        "deviation": earned.std(),
        "skewness": earned.skew(),
        "largest holding": returns.columns[result.x.argmax()],
    }
print(pd.DataFrame.from_dict(rows, orient="index").round(3))
