# %% [markdown]
# # Choosing λ by cross-validation
#
# The diabetes data of Efron, Hastie, Johnstone and Tibshirani (2004), as scikit-learn ships it, gives ten
# measurements of 442 patients and how far their disease had progressed a year later. We add the
# measurements' products as features, and spoil one training response in eight, as a slipped decimal point
# would. The test responses stay as they are.

# %%
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import HuberRegressor, LassoCV
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import PolynomialFeatures, scale

import irpnm_model as im
from irpnm_model.estimators import SparseRegressorCV

X, y = load_diabetes(return_X_y=True)
X = scale(PolynomialFeatures(2, interaction_only=True, include_bias=False).fit_transform(scale(X)))
X_train, X_test, y_train, y_test = train_test_split(X, y, test_size=0.35, random_state=0)
y_train[::8] *= 10

# %% [markdown]
# ## The path
#
# Leave λ as a parameter, and `path` finds the value at which all coefficients vanish and solves downwards
# from there. Ordinary residuals are about 55 here, so a Student-t loss with ν = 100² treats only far larger
# ones as outliers.

# %%
w, intercept, lam = im.Variable(X.shape[1]), im.Variable(), im.Parameter(name="λ")
problem = im.Problem(im.studentt(X_train @ w + intercept - y_train, nu=100**2) + lam * im.norm1(w))
problem.path(lam).plot(w)
plt.show()

# %% [markdown]
# ## The choice
#
# `SparseRegressorCV` follows such a path for each fold. It scores held-out rows by the model's own loss, so
# outliers among them do not decide the choice, as they would under squared error.

# %%
robust = SparseRegressorCV(loss="studentt", loss_params={"nu": 100**2}, alphas=25, eps=1e-2).fit(
    X_train, y_train
)

_, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.semilogx(robust.alphas_, -robust.cv_scores_.mean(axis=1), "o-")
ax.axvline(robust.alpha_, color="grey", linestyle="--")
ax.set(xlabel="alpha", ylabel="mean held-out loss")
plt.show()

# %% [markdown]
# ## Beside scikit-learn
#
# `LassoCV` is sparse but follows the outliers. `HuberRegressor` resists them but keeps every feature.

# %%
fits = {
    "Student-t with l1": robust,
    "LassoCV": LassoCV(max_iter=100_000).fit(X_train, y_train),
    "HuberRegressor": HuberRegressor(max_iter=1000).fit(X_train, y_train),
}
for name, fit in fits.items():
    error = np.sqrt(np.mean((fit.predict(X_test) - y_test) ** 2))
    print(f"{name:18} test error {error:6.1f}, {np.count_nonzero(fit.coef_):2} features")
