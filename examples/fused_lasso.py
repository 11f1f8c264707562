"""Recover a sparse, piecewise-constant signal that is known to lie in [0, 1]. The data are synthetic."""

import matplotlib.pyplot as plt
import numpy as np

import trisplit as ts

rng = np.random.default_rng(0)
truth = np.repeat([0, 1, 0.4, 0, 0.7, 0], [80, 40, 60, 100, 50, 70]).astype(float)
A = rng.standard_normal((100, 400))
b = A @ truth + rng.standard_normal(100)

result = ts.minimize(ts.LeastSquares(A, b) + 0.5 * ts.L1() + ts.TotalVariation(30.0) + ts.Box(0, 1))
print(result, result.split, sep="\n")

plt.figure(figsize=(8, 2.8), layout="constrained")
plt.plot(truth, color="0.7", linewidth=3, label="truth")
plt.plot(result.x, linewidth=1, label="from 100 measurements")
plt.xlabel("index")
plt.legend()
plt.savefig("fused_lasso.png", dpi=90)
