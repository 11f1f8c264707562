"""Recover a signal that lives in a few of many overlapping groups. The data are synthetic."""

import matplotlib.pyplot as plt
import numpy as np

import trisplit as ts

rng = np.random.default_rng(0)
groups = [range(start, start + 10) for start in range(0, 291, 5)]
truth = np.zeros(300)
truth[50:70], truth[200:215] = rng.normal(0, 1, 20), rng.normal(0, 1, 15)
A = rng.standard_normal((120, 300))
b = A @ truth + 0.3 * rng.standard_normal(120)

result = ts.minimize(ts.LeastSquares(A, b) + ts.GroupL2(groups, 5.0))
print(result, result.split, sep="\n")

plt.figure(figsize=(8, 2.8), layout="constrained")
plt.bar(range(300), truth, width=1, color="0.7", label="truth")
plt.plot(result.x, ".", markersize=3, label="from 120 measurements")
plt.xlabel("index")
plt.legend()
plt.savefig("overlapping_group_lasso.png", dpi=90)
