"""Estimate a sparse inverse covariance: −log det X + ⟨S, X⟩ + ‖X‖₁ off the diagonal. The data are synthetic."""

import matplotlib.pyplot as plt
import numpy as np

import trisplit as ts

truth = np.eye(30) + 0.3 * (np.eye(30, k=1) + np.eye(30, k=-1)) - 0.2 * (np.eye(30, k=10) + np.eye(30, k=-10))
samples = np.random.default_rng(0).multivariate_normal(np.zeros(30), np.linalg.inv(truth), 150)
S = np.cov(samples, rowvar=False)

result = ts.minimize(ts.NegLogDet() + ts.Linear(S) + ts.L1(0.15 * (1 - np.eye(30))))
print(result, result.split, sep="\n")

figure, panels = plt.subplots(1, 3, figsize=(8, 2.9), layout="constrained")
for panel, matrix, title in zip(
    panels, (truth, np.linalg.inv(S), result.x), ("truth", "inverse of S", "graphical lasso")
):
    panel.imshow(matrix, cmap="RdBu_r", vmin=-0.5, vmax=0.5)
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("graphical_lasso.png", dpi=90)
