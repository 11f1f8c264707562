"""The benchmarks' inputs. Those made here are synthetic and seeded."""

import numpy as np
import scipy.sparse

import trisplit as ts


def factor_returns(assets, days=1260, factors=10):
    """Daily returns with a market factor, nine weaker ones, and 1% to 3% of specific volatility."""
    rng = np.random.default_rng(0)
    loadings = 0.004 * rng.standard_normal((factors, assets)) + 0.008 * np.eye(factors, 1)
    specific = rng.standard_normal((days, assets)) * rng.uniform(0.01, 0.03, assets)
    return rng.standard_normal((days, factors)) @ loadings + specific + rng.normal(4e-4, 3e-4, assets)


def sector_mandate(assets, factors=30, sectors=11):
    """Arguments for ``markowitz``: a factor model, limits on sectors and weights, a target, and holdings."""
    rng = np.random.default_rng(0)
    loadings = 0.003 * rng.standard_normal((assets, factors)) + 0.01 * np.eye(1, factors)
    mean, sector = rng.normal(4e-4, 3e-4, assets), rng.integers(sectors, size=assets)
    return {
        "mean": mean,
        "cov": ts.FactorModel(loadings, rng.uniform(0.01, 0.03, assets) ** 2),
        "groups": {k: (np.flatnonzero(sector == k), 0.8 / sectors, 1.2 / sectors) for k in range(sectors)},
        "bounds": (0, 0.02),
        "target": mean.mean() + 5e-5,
        "holdings": rng.dirichlet(np.ones(assets)),
    }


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


def sparse_regression(rows=500, size=10_000, correlation=0.6):
    """Neighbouring columns are correlated, 1% of them matter, and the noise is a third of the signal."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, size))
    for j in range(1, size):
        A[:, j] = correlation * A[:, j - 1] + np.sqrt(1 - correlation**2) * A[:, j]
    signal = A[:, rng.choice(size, size // 100, replace=False)] @ rng.standard_normal(size // 100)
    return A, signal + signal.std() / 3 * rng.standard_normal(rows)


def sparse_classes(rows=10_000, size=30_000, density=0.002):
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array(
        (rows, size), density=density, format="csr", rng=rng, data_sampler=rng.standard_normal
    )
    scores = A @ (rng.standard_normal(size) * (rng.random(size) < 0.02))
    return A, np.where(scores + 0.3 * rng.standard_normal(rows) > 0, 1.0, -1.0)


def spikes(rows=400, size=200, width=0.015):
    """A few positive spikes under a Gaussian kernel, with noise."""
    rng = np.random.default_rng(0)
    A = np.exp(-0.5 * ((np.linspace(0, 1, rows)[:, None] - np.linspace(0, 1, size)) / width) ** 2)
    return A, A @ (rng.random(size) * (rng.random(size) < 0.08)) + 0.01 * rng.standard_normal(rows)


def broken_line(size=20_000):
    """A trend whose slope changes about every 500 points, with unit noise."""
    rng = np.random.default_rng(0)
    slopes = rng.uniform(-0.01, 0.01, size)[np.cumsum(rng.random(size) < 0.002)]
    return np.cumsum(slopes) + rng.standard_normal(size)


def sample_covariance(size=200, rows=400):
    """Of standardised draws from a Gaussian whose inverse covariance is sparse."""
    rng = np.random.default_rng(0)
    links = np.triu(rng.uniform(-1, 1, (size, size)) * (rng.random((size, size)) < 4 / size), 1)
    precision = links + links.T
    precision += (0.2 - np.linalg.eigvalsh(precision)[0]) * np.eye(size)
    return np.corrcoef(rng.multivariate_normal(np.zeros(size), np.linalg.inv(precision), rows), rowvar=False)


def tall_regression(rows=5000, size=50):
    """With heavy-tailed noise."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, size))
    return A, A @ rng.standard_normal(size) + 3 * rng.standard_t(3, rows)


def stressed_correlation(size):
    """A 10-factor correlation matrix in which a tenth of the assets are set to a correlation of 0.9 with each other."""
    matrix = np.corrcoef(factor_returns(size), rowvar=False)
    matrix[: size // 10, : size // 10] = 0.9
    np.fill_diagonal(matrix, 1)
    return matrix


def uniform_correlation(size):
    entries = np.triu(np.random.default_rng(0).uniform(-1, 1, (size, size)), 1)
    return entries + entries.T + np.eye(size)


def pairwise_correlation(size):
    """Each entry comes from the days on which both assets have a return; 30% of 250 days are missing."""
    returns = factor_returns(size, 250)
    seen = 1.0 * (np.random.default_rng(1).random(returns.shape) < 0.7)
    centred = (returns - returns.mean(axis=0)) * seen
    squares = (centred**2).T @ seen
    return centred.T @ centred / np.sqrt(squares * squares.T)


def several_tasks(rows=300, columns=3000, tasks=20):
    rng = np.random.default_rng(0)
    A = sparse_regression(rows, columns)[0]
    X = rng.standard_normal((columns, tasks)) * (rng.random((columns, 1)) < 0.01)
    return A, A @ X + rng.standard_normal((rows, tasks))


def word_counts(documents=10_000, words=50_000, length=80):
    """Words follow Zipf's law. Each column is scaled by its inverse document frequency, and each row to length 1."""
    rng, shares = np.random.default_rng(0), 1 / np.arange(10.0, words + 10)
    drawn = rng.choice(words, documents * length, p=shares / shares.sum())
    A = scipy.sparse.csr_array((np.ones(len(drawn)), (np.arange(documents).repeat(length), drawn)), (documents, words))
    A = A * np.log(documents / (1 + (A > 0).sum(axis=0)))
    A = scipy.sparse.csr_array(A / np.sqrt((A * A).sum(axis=1))[:, None])
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    x = rng.standard_normal(words) * (rng.random(words) < 20 * shares)
    return A, A @ x + 0.05 * rng.standard_normal(documents)


def counts(rows=1000, columns=5000):
    rng = np.random.default_rng(0)
    A, x = sparse_regression(rows, columns)[0], np.zeros(columns)
    x[rng.choice(columns, 20, replace=False)] = rng.standard_normal(20)
    return A, rng.poisson(np.exp(A @ x / np.std(A @ x))).astype(float)


def transport(size):
    """Squared distances between points of the unit square, the equations of the two margins, and their masses."""
    rng, ones, each = np.random.default_rng(0), np.ones((1, size)), scipy.sparse.eye_array(size)
    (sources, sinks), masses = rng.random((2, size, 2)), rng.uniform(0.5, 1.5, (2, size))
    A = scipy.sparse.vstack([scipy.sparse.kron(each, ones), scipy.sparse.kron(ones, each)], "csr")
    return ((sources[:, None] - sinks) ** 2).sum(axis=2), A, np.ravel(masses / masses.sum(axis=1, keepdims=True))


def control(states=12, controls=4, horizon=50):
    """A linear system with limits on its controls: the weights, the dynamics as equations, and 20 right-hand sides."""
    rng, each = np.random.default_rng(0), scipy.sparse.eye_array(horizon)
    F, G = np.linalg.qr(rng.standard_normal((states, states)))[0] * 0.98, rng.standard_normal((states, controls)) / 3
    stepping = scipy.sparse.eye_array(horizon * states) - scipy.sparse.kron(scipy.sparse.eye_array(horizon, k=-1), F)
    A = scipy.sparse.hstack([stepping, -scipy.sparse.kron(each, G)], "csr")
    sizes, targets, state = (
        [horizon * states, horizon * controls],
        np.zeros((20, horizon * states)),
        np.full(states, 3.0),
    )
    for target in targets:
        target[:states] = F @ state
        state = F @ state - G @ np.clip(G.T @ F @ state, -0.3, 0.3) + 0.1 * rng.standard_normal(states)
    return np.repeat([1.0, 0.1], sizes), A, np.repeat([20.0, 0.3], sizes), targets
