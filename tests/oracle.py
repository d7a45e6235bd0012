"""The papers' formulas with one `scipy.linalg.expm` for each step: slow, and independent of the kernels."""

import numpy as np
from scipy.linalg import expm

from streamfit.events.marks import UNSEEN


def _pieces(model):
    """The silent matrix, and a function from (mark before, mark after) to the visible jump's matrix."""
    if model.states is None:
        matrices = model.matrices
        return matrices["D0"], lambda _, size: matrices[f"D{size}"]
    classes = np.array([model.labels.index(label) for label in model.states])
    same = classes[:, None] == classes

    def jump(before, after):
        entered = classes != before if after == UNSEEN else classes == after
        return model.generator * np.outer(classes == before, entered)

    return model.generator * same, jump


def _start(model, mark):
    silent = _pieces(model)[0]
    values, vectors = np.linalg.eig(np.linalg.solve(-silent, model.generator - silent).T)
    flow = np.abs(vectors[:, np.abs(values - 1).argmin()])
    if model.states is not None:
        flow = flow * [label == model.labels[mark] for label in model.states]
    return flow / flow.sum()


def forward_backward(model, events, start=None):
    """Log-likelihood, expected time in each state, expected silent and visible jumps, and the last filter.

    Mark and Ephraim, eq. 21-23, 45-47 and 52-53. Marks must be indices into the model's labels.
    """
    silent, jump = _pieces(model)
    size = len(silent)
    marks = np.ones(len(events.gaps) + 1, int) if events.marks is None else events.marks
    forward = _start(model, marks[0]) if start is None else start
    steps, loglik = [], 0.0
    for k, gap in enumerate(events.gaps):
        if np.isnan(gap):
            steps.append(None)
            forward = _start(model, marks[k + 1])
            continue
        decay, visible = expm(silent * gap), jump(marks[k], marks[k + 1])
        scale = (forward @ decay @ visible).sum()
        steps.append((gap, forward, decay, visible, scale))
        loglik += np.log(scale)
        forward = forward @ decay @ visible / scale
    integral, crossings, backward = (
        np.zeros((size, size)),
        np.zeros((size, size)),
        np.ones(size),
    )
    doubled = np.kron(np.eye(2), silent)
    for step in reversed(steps):
        if step is None:
            backward = np.ones(size)
            continue
        gap, before, decay, visible, scale = step
        doubled[:size, size:] = np.outer(visible @ backward, before) / scale
        integral += expm(doubled * gap)[:size, size:].T
        crossings += np.outer(before @ decay, backward) * visible / scale
        backward = decay @ visible @ backward / scale
    return (
        loglik,
        np.diag(integral),
        integral * silent * (1 - np.eye(size)),
        crossings,
        forward,
    )
