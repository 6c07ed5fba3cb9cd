"""Turns rows of any numbers into rows of chances, along the last axis."""

import numpy as np

from mfrl.support.checks import Floats


def softmax(logits: Floats) -> Floats:
    weights: Floats = np.exp(logits - logits.max(axis=-1, keepdims=True))
    weights /= weights.sum(axis=-1, keepdims=True)
    return weights


def project_on_simplex(rows: Floats) -> Floats:
    excess = np.cumsum(np.sort(rows)[..., ::-1], axis=-1) - 1
    threshold = (excess / np.arange(1, rows.shape[-1] + 1)).max(axis=-1, keepdims=True)
    laws: Floats = np.maximum(rows - threshold, 0)
    return laws
