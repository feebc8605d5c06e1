# %% [markdown]
# # Deblurring with wavelets and total variation
#
# We blur scikit-image's `camera` photograph (by Lav Varshney, CC0) and add Cauchy noise, whose tails are so
# heavy that it has no mean. Then we undo both.

# %%
import matplotlib.pyplot as plt
import numpy as np
from skimage import data, metrics, transform

import irpnm_model as im

photo = transform.downscale_local_mean(data.camera()[50:306, 140:396], 2)
blur = im.gaussian_blur(photo.shape, sigma=1.5, size=9)
observed = blur @ photo + 0.1 * np.random.default_rng(0).standard_cauchy(photo.shape)

# %% [markdown]
# The variable has the image's shape, and the maps act on it without ever becoming matrices. Three models:
#
# - least squares with sparse wavelet coefficients, which believes every wild pixel;
# - the Student-t loss in its place;
# - the Student-t loss with total variation, and grey levels kept between 0 and 255.
#
# The Haar transform is orthogonal, so the first two penalties have an exact prox. Total variation has none,
# and the compiler gives it multipliers. You need not know which is which.

# %%
X = im.Variable(photo.shape)
misfit = blur @ X - observed
haar = im.wavelet(photo.shape, "haar", level=3)
problems = {
    "squares, wavelets": im.Problem(im.sum_squares(misfit) + 0.5 * im.norm1(haar @ X)),
    "Student-t, wavelets": im.Problem(im.studentt(misfit, nu=4) + 0.003 * im.norm1(haar @ X)),
    "Student-t, TV, bounds": im.Problem(im.studentt(misfit, nu=4) + 0.003 * im.tv(X), [X >= 0, X <= 255]),
}

images = {"original": photo, "observed": observed}
for name, problem in problems.items():
    result = problem.solve(x0=observed.clip(0, 255), tol=1e-3)
    print(f"{name:22} {result}")
    images[name] = result.x

# %%
fig, axes = plt.subplots(1, 5, figsize=(13, 3.2), layout="constrained")
for ax, (name, image) in zip(axes, images.items(), strict=True):
    if image is not photo:
        name += f"\n{metrics.peak_signal_noise_ratio(photo, image.clip(0, 255), data_range=255):.1f} dB"
    ax.imshow(image, cmap="gray", vmin=0, vmax=255)
    ax.set_title(name)
    ax.set_axis_off()
plt.show()

# %% [markdown]
# Least squares sharpens each wild pixel into a ripple. The Student-t loss ignores them. Haar wavelets leave
# small blocks, while total variation favours flat regions with clean edges.
