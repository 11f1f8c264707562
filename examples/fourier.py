"""Recover a synthetic image from a fifth of its Fourier coefficients, as in magnetic resonance imaging."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import LinearOperator

import trisplit as ts

rng, (i, j) = np.random.default_rng(0), np.mgrid[-1:1:64j, -1:1:64j]
image = (
    1.0 * (np.hypot(i / 0.9, j / 0.7) < 1) - 0.6 * (np.hypot(i + 0.3, j) < 0.3) + 0.5j * (abs(i - 0.4) + abs(j) < 0.3)
)
frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(64)] * 2))
sampled = rng.random(image.shape) < 0.06 + np.exp(-((frequency / 0.21) ** 2))


def measure(x):
    return (sampled * np.fft.fft2(x.reshape(image.shape), norm="ortho")).ravel()


def adjoint(y):
    return np.fft.ifft2(sampled * y.reshape(image.shape), norm="ortho").ravel()


operator = LinearOperator((image.size,) * 2, measure, adjoint, dtype=complex)
data = measure(image + 0.01 * rng.standard_normal(image.shape)).reshape(image.shape)
result = ts.minimize(ts.LeastSquares(operator, data) + ts.TotalVariation(0.004, isotropic=True), tol=1e-3)

pictures = {"Original": image, f"{sampled.mean():.0%} sampled, the rest 0": adjoint(data), "Recovered": result.x}
figure, axes = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
for panel, (title, picture) in zip(axes, pictures.items()):
    panel.imshow(np.abs(picture).reshape(image.shape), cmap="gray", vmin=0, vmax=1.2)
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("fourier.png", dpi=90)
