"""The papers' equations in float64 NumPy, written for plainness and sharing nothing with the package."""

import numpy as np
from scipy import special, stats


def basis(freqs_hz, sample_rate, order, mel=False):
    def mels(hz):
        return 2595 * np.log10(1 + hz / 700)

    f = 0.5 * mels(freqs_hz) / mels(sample_rate / 2) if mel else freqs_hz / sample_rate
    return np.array([[np.sqrt(2) * np.cos(2 * np.pi * k * x) if k else 1.0 for k in range(order)] for x in f])


def udc(freqs_hz, amps_db, weights, sample_rate, order, mel=False):
    return basis(freqs_hz, sample_rate, order, mel).T @ (weights * amps_db)


def dc(freqs_hz, amps_db, weights, sample_rate, order, regularization=0.0):
    m = basis(freqs_hz, sample_rate, order)
    if regularization == 0:
        return np.linalg.lstsq(m * np.sqrt(weights)[:, None], amps_db * np.sqrt(weights), rcond=None)[0]
    r = 4 * np.pi**2 * np.diag(np.arange(order) ** 2)
    return np.linalg.solve(m.T @ np.diag(weights) @ m + regularization * r, m.T @ (weights * amps_db))


def gmm(x, log_weights, means, variances, reliable, bounded):
    x, reliable = x[:, None, None], reliable[:, None, None]
    terms = reliable * stats.norm.logpdf(x, means, np.sqrt(variances))
    if bounded:
        terms = terms + (1 - reliable) * stats.norm.logcdf(x, means, np.sqrt(variances))
    return special.logsumexp(log_weights + terms.sum(-1), -1)


def em_step(x, reliable, log_weights, means, variances):
    scores = log_weights + (reliable[:, None] * stats.norm.logpdf(x[:, None], means, np.sqrt(variances))).sum(-1)
    share = special.softmax(scores, 1)
    counts = share.T @ reliable
    means = share.T @ (reliable * x) / counts
    variances = np.einsum("nk,nd,nkd->kd", share, reliable, (x[:, None] - means) ** 2) / counts
    return np.log(share.mean(0)), means, variances


def spoiled_bands(f0, broadening=0.025, harmonics=50):
    return np.array(
        [
            any(
                h * f0 * (1 + broadening) > low and h * f0 * (1 - broadening) < low + 60
                for h in range(1, harmonics + 1)
            )
            for low in range(50, 6001, 50)
        ]
    )
