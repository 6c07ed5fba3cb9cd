"""Random Riccati problems of the kinds that break simple solvers."""

import numpy as np
import scipy.linalg


def orthogonal(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def gram(rng, n, rank):
    factor = rng.normal(size=(n, rank))
    return factor @ factor.T


def hard_case(kind, seed, n, m):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, m))
    q, r = gram(rng, n, n + 1), gram(rng, m, m + 1)
    basis = orthogonal(rng, n) if seed % 2 else np.eye(n)
    seen = np.diag(np.arange(n) >= (n + 1) // 2) * 1.0
    match kind:
        case "singular a":
            a[:, : (n + 1) // 2] = 0
        case "nilpotent a":
            a = basis @ np.triu(3 * a, 1) @ basis.T
        case "singular r":
            r = gram(rng, m, m - 1)
        case "zero r":
            r = 0 * r
        case "semidefinite q":
            q = gram(rng, n, 1)
        case "zero q":
            a, q = 1.5 * a, 0 * q
        case "indefinite q":
            a, q, r = 0.5 * a, q - 0.3 * gram(rng, n, 1), 100 * r if seed % 3 else r
        case "unstable":
            a = 2.5 * a
        case "unseen unstable":
            modes = np.where(
                np.diag(seen), rng.uniform(-0.9, 0.9, n), rng.uniform(1.1, 3, n) * rng.choice([-1, 1], n)
            )
            a, q = basis @ np.diag(modes) @ basis.T, basis @ seen @ basis.T
        case "scaled states":
            units = np.logspace(-3, 3, n)[rng.permutation(n)] ** (1 + seed % 2)
            a, b, q = a * np.outer(units, 1 / units), b * units[:, None], q / np.outer(units, units)
        case "scaled weights":
            q, r = q * 10.0 ** rng.choice([-12, -6, 6, 12]), r * 10.0 ** rng.choice([-6, 0, 6])
        case "graded weights":
            q, r = np.diag(np.logspace(-6, 6, n)), np.diag(np.logspace(6, -6, m))
        case "near circle":
            modes = rng.uniform(-0.9, 0.9, n)
            modes[0], modes[-1] = 1 + 1e-8 * rng.choice([-1, 1]), -1 + 1e-8
            a, q = basis @ np.diag(modes) @ basis.T, q * rng.choice([1, 1e-8, 1e-14, 0])
        case "near circle, uncontrolled":
            turn = (1 - 1e-8) * np.array([[0.6, -0.8], [0.8, 0.6]])
            a, b[:2] = basis @ scipy.linalg.block_diag(turn, a[2:, 2:]) @ basis.T, 0
            b = basis @ b
        case "rounded q":
            q = q * (1 + 2e-16 * rng.integers(-2, 3, (n, n)))
    return a, b, q, r


KINDS = [
    "singular a", "nilpotent a", "singular r", "zero r", "semidefinite q", "zero q", "indefinite q", "unstable",
    "unseen unstable", "scaled states", "scaled weights", "graded weights", "near circle", "near circle, uncontrolled",
    "rounded q",
]  # fmt: skip


def judge(x, a, b, q, r):
    """The relative residual, and the closed loop's spectral radius."""
    gain = np.linalg.solve(r + b.T @ x @ b, b.T @ x @ a)
    terms = [a.T @ x @ a, -x, -a.T @ x @ b @ gain, q]
    size = sum(np.linalg.norm(term) for term in terms) or 1
    return np.linalg.norm(sum(terms)) / size, np.abs(np.linalg.eigvals(a - b @ gain)).max()
