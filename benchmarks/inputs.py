"""The benchmarks' inputs. Those made here are synthetic and seeded."""

import numpy as np
import scipy.sparse


def factor_returns(assets, days=1260, factors=10):
    """Daily returns with a market factor, nine weaker ones, and 1% to 3% of specific volatility."""
    rng = np.random.default_rng(0)
    loadings = 0.004 * rng.standard_normal((factors, assets)) + 0.008 * np.eye(factors, 1)
    specific = rng.standard_normal((days, assets)) * rng.uniform(0.01, 0.03, assets)
    return rng.standard_normal((days, factors)) @ loadings + specific + rng.normal(4e-4, 3e-4, assets)


def invalid_correlation(size):
    """A 10-factor correlation matrix with noise on every entry, as pairwise estimates leave it."""
    rng = np.random.default_rng(0)
    noise = np.triu(0.1 * rng.standard_normal((size, size)), 1)
    return np.clip(np.corrcoef(factor_returns(size), rowvar=False) + noise + noise.T, -1, 1)


def graph_matrix(size, degree=12):
    """The adjacency matrix of a random graph."""
    edges = np.triu(np.random.default_rng(0).random((size, size)) < degree / size, 1)
    return (edges + edges.T).astype(float)


def star_ratings(users, items, count, rank=10):
    """Ratings from 1 to 5: biases, tastes of low rank, and noise, with some items far more popular."""
    rng = np.random.default_rng(0)
    popularity = rng.lognormal(0, 0.7, items)
    draws = int(1.25 * count)
    keys = np.unique(rng.integers(0, users, draws) * items + rng.choice(items, draws, p=popularity / popularity.sum()))
    keys = keys[np.sort(rng.choice(len(keys), count, replace=False))]
    rows, columns = (keys // items).astype(np.int32), (keys % items).astype(np.int32)
    values = 3.5 + rng.normal(0, 0.4, users)[rows] + rng.normal(0, 0.4, items)[columns] + rng.normal(0, 0.7, count)
    for _ in range(rank):
        values += 0.6 / np.sqrt(rank) * rng.standard_normal(users)[rows] * rng.standard_normal(items)[columns]
    return scipy.sparse.coo_array((np.clip(np.rint(values), 1, 5), (rows, columns)), (users, items))


def correlated_design(rows, size):
    """Features with correlation 0.5 between neighbours, and a response from a few constant runs of them."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, size))
    for j in range(1, size):
        A[:, j] = 0.5 * A[:, j - 1] + np.sqrt(0.75) * A[:, j]
    truth = np.repeat(rng.standard_normal(size // 20) * (rng.random(size // 20) < 0.15), 20)
    return A, A @ truth + rng.standard_normal(rows)


def blurred_image(size):
    """Rectangles and discs under a periodic Gaussian blur, with noise. Gives the image and the blur's spectrum."""
    rng, (i, j) = np.random.default_rng(0), np.mgrid[:size, :size] / size
    image = 0.2 + 0.2 * i
    for shape in range(16):
        (a, b), radius = rng.random(2), rng.uniform(0.04, 0.2)
        distance = np.hypot(i - a, j - b) if shape % 2 else np.maximum(abs(i - a), abs(j - b))
        image[distance < radius] = rng.random()
    spectrum = np.exp(-2 * (1.5 * np.pi) ** 2 * (np.fft.fftfreq(size)[:, None] ** 2 + np.fft.rfftfreq(size) ** 2))
    return np.fft.irfft2(np.fft.rfft2(image) * spectrum) + 0.02 * rng.standard_normal(image.shape), spectrum
