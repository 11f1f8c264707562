"""Deblur a synthetic image by total variation, keeping its pixels in [0, 1]."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator

import trisplit as ts

i, j = np.mgrid[:96, :96]
truth = 0.5 * (abs(i - 35) < 22) * (abs(j - 35) < 22) + 0.5 * (np.hypot(i - 58, j - 60) < 24)
truth[82:90, 8:50] = j[82:90, 8:50] % 10 < 5


def blur(x):
    return gaussian_filter(x.reshape(truth.shape), 2.0, mode="wrap").ravel()


A = LinearOperator((truth.size, truth.size), matvec=blur, rmatvec=blur)
seen = (A @ truth.ravel()).reshape(truth.shape) + 0.03 * np.random.default_rng(0).standard_normal(truth.shape)

result = ts.minimize(ts.LeastSquares(A, seen) + ts.TotalVariation(0.005) + ts.Box(0, 1), tol=1e-4)
print(result, result.split, sep="\n")

figure, panels = plt.subplots(1, 3, figsize=(8, 2.9), layout="constrained")
for panel, image, title in zip(panels, (truth, seen, result.x), ("truth", "blurred and noisy", "restored")):
    panel.imshow(image, cmap="gray", vmin=0, vmax=1)
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("deblurring.png", dpi=90)
