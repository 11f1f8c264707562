"""Lovász's θ⁺ bounds the size of a graph's largest independent set. Here it finds one planted in a synthetic graph."""

import matplotlib.pyplot as plt
import numpy as np

import trisplit as ts

rng = np.random.default_rng(0)
upper = np.triu(rng.random((100, 100)) < 0.5, 1)
edges, planted = upper | upper.T, np.sort(rng.choice(100, 18, replace=False))
edges[np.ix_(planted, planted)] = False

# The largest sum of the entries of X, where X ⪰ 0 has trace 1, no negative entry, and 0 on every edge.
objective = ts.Linear(-np.ones((100, 100))) + ts.Spectraplex() + ts.Box(0, np.where(edges, 0, np.inf))
result = ts.minimize(objective, tol=1e-4)
print(f"No independent set has more than {-result.lower_bound:.3f} nodes.", result.split, sep="\n")
assert np.array_equal(np.flatnonzero(np.diag(result.x) > 0.01), planted)

figure, panels = plt.subplots(1, 2, figsize=(6.4, 3.4), layout="constrained")
for panel, matrix, title in zip(panels, (edges, result.x), ("edges", f"X, with θ⁺ = {-result.objective:.1f}")):
    panel.imshow(matrix, cmap="Greys")
    panel.set(title=title, xlabel="node", ylabel="node")
figure.savefig("theta_plus.png", dpi=90)
