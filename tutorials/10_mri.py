# %% [markdown]
# # An MRI slice from k-space with spikes
#
# A scanner measures the Fourier transform of a slice, called k-space. To save time it measures only part,
# and a spark in the scanner room turns single samples into huge spikes. Each spike lays a wave over the
# whole image.
#
# We take the MRI slice from Matplotlib's sample data, give it a smooth phase, keep a third of its k-space,
# and spoil one sample in a hundred.

# %%
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook
from skimage import metrics, transform

import irpnm_model as im

with cbook.get_sample_data("s1045.ima.gz") as file:
    levels = np.frombuffer(file.read(), ">u2").reshape(256, 256)
magnitude = transform.downscale_local_mean(levels / levels.max(), 2)
down, across = np.mgrid[-1:1:128j, -1:1:128j]
truth = magnitude * np.exp(1j * (down + across**2))

rng = np.random.default_rng(0)
radius = np.hypot(*np.ix_(np.fft.fftfreq(128), np.fft.fftfreq(128)))
sampled = rng.random(truth.shape) < 1 / (1 + (radius / 0.24) ** 3)
F = im.fft(truth.shape, rows=sampled)

count = sampled.sum()
noise = 0.005 * (rng.standard_normal(count) + 1j * rng.standard_normal(count))
spikes = (rng.random(count) < 0.01) * 2 * np.exp(2j * np.pi * rng.random(count))
measured = F @ truth + noise + spikes

# %% [markdown]
# The image is a complex variable. Atoms act on the modulus of each entry, so `studentt` is
# Σ log(1 + |rᵢ|²/ν), and `tv` measures the changes of magnitude and phase together.
#
# The two models differ only in the loss. Near zero, `studentt` is least squares divided by ν, so their
# weights match. Far out it flattens, and a spike pulls with almost no force.

# %%
z = im.Variable(truth.shape, complex=True)
misfit, nu = F @ z - measured, 4e-4
losses = {"least squares": im.sum_squares(misfit) / nu, "Student-t": im.studentt(misfit, nu=nu)}

images = {"slice": truth, "zero-filled": F.H @ measured}
for name, loss in losses.items():
    result = im.minimize(loss + 5 * im.tv(z))
    print(f"{name:14} {result}")
    images[name] = result.x

# %%
fig, axes = plt.subplots(2, 4, figsize=(11, 6), layout="constrained")
for (above, below), (name, image) in zip(axes.T, images.items(), strict=True):
    above.imshow(np.abs(image), cmap="gray", vmin=0, vmax=1)
    if image is truth:
        above.set_title(name)
        below.imshow(np.fft.fftshift(sampled), cmap="gray")
        below.set_title("the samples in k-space")
    else:
        above.set_title(f"{name}, {metrics.peak_signal_noise_ratio(magnitude, np.abs(image)):.1f} dB")
        errors = below.imshow(np.abs(image - truth), cmap="magma", vmin=0, vmax=0.3)
        below.set_title("its error")
fig.colorbar(errors, ax=axes[1])
for ax in axes.flat:
    ax.set_axis_off()
plt.show()

# %% [markdown]
# Least squares fits the spikes, and their waves cover the slice. The Student-t fit leaves them in its
# residual, which therefore also tells which samples were spoiled.

# %%
fig, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
residual = np.abs(misfit.value)
for label, chosen in ("sound samples", spikes == 0), ("spikes", spikes != 0):
    ax.semilogy(radius[sampled][chosen], residual[chosen], ".", markersize=3, label=label)
ax.set(xlabel="frequency, in cycles per pixel", ylabel="|residual| of the Student-t fit")
ax.legend()
plt.show()
