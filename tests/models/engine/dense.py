"""Textbook solvers on dense arrays by (shock, node, choice), independent of the engine."""

import numpy as np
from scipy.special import expit, logsumexp, softmax


def choose(objective, scale):
    """Each state's value, and the probability of each choice."""
    if not np.any(scale):
        best = np.eye(objective.shape[2])[objective.argmax(axis=2)]
        return objective.max(axis=2), best
    scale = np.broadcast_to(scale, objective.shape[:2])
    scaled = objective / scale[..., None]
    return scale * (logsumexp(scaled, axis=2) - np.log(objective.shape[2])), softmax(scaled, axis=2)


def stay_or_leave(staying, value, scale):
    if not np.any(scale):
        return np.maximum(staying, value), 1.0 * (staying >= value)
    return scale * np.logaddexp(staying / scale, value / scale), expit((staying - value) / scale)


def value_iteration(payoff, transition, discount, scale=0.0, exit=None):
    """The value, the choices' probabilities, and the probability of staying."""
    value = np.zeros(payoff.shape[:2])
    for _ in range(int(np.log(1e-13) / np.log(discount))):
        value, choices = choose(payoff + discount * (transition @ value)[:, None], scale)
        value, stay = stay_or_leave(value, *exit) if exit else (value, np.ones_like(value))
    return value, choices, stay


def stationary(transition, choices, survive, entrants):
    """By (shock, node), from the linear system m = m P + entrants."""
    moves = np.einsum("sn,snc,st->sntc", survive, choices, transition).reshape(survive.size, -1)
    mass = np.linalg.solve(np.eye(len(moves)) - moves.T, entrants.ravel())
    return mass.reshape(survive.shape) / mass.sum()


def mass_by_state(firms):
    by_state = np.bincount(firms.flat_states, firms.chain.mass.ravel(), firms.states)
    return by_state.reshape(firms.shocks.size, -1)
