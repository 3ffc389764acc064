"""Follows differential equations until they come to a stable rest."""

import warnings
from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy.integrate import LSODA

from ibm.model.formula import Array
from meanfield.moments import jacobian

MAX_STEPS = 8000
LONGEST = 1e13
NEAR = 1e-3  # in scales: from here Newton's method takes over
Function = Callable[[Array], Array]
Ending = Literal["rests", "interrupted", "runs away", "keeps moving"]


def unstable_direction(change: Function, point: Array, scales: Array, least: float) -> Array | None:
    """The eigenvector that grows fastest, with a largest entry of one scale; None if none grows faster than `least`."""
    values, vectors = np.linalg.eig(jacobian(change, point, 1e-5 * scales) * scales / scales[:, None])
    if not values.real.max() > least:
        return None
    vector = vectors[:, values.real.argmax()]
    return np.asarray((vector / vector[np.abs(vector).argmax()]).real * scales)


def polished(change: Function, point: Array, scales: Array) -> Array | None:
    slopes, found = jacobian(change, point, 1e-5 * scales) * scales / scales[:, None], point
    if not np.isfinite(slopes).all():
        return None
    inverse = np.linalg.pinv(slopes, 1e-14)
    for _ in range(8):
        residual = change(found[None])[0] / scales
        step = inverse @ residual
        found = found - step * scales
        if not np.abs((found - point) / scales).max() < NEAR:
            return None
        if np.abs(step).max() < 1e-7:
            return found if np.abs(residual - slopes @ step).max() < 1e-9 else None
    return None


def come_to_rest(
    change: Function, start: Array, scales_at: Function, least: float, watch: Callable[[float, Array, bool], bool]
) -> tuple[Array, Ending]:
    """`change` takes a stack of points. A rest from which something grows faster than `least` is pushed, and left.

    `watch(t, point, checking)` sees every step. Each time that t has doubled it is `checking`, and may interrupt.
    """

    def solver_from(t: float, point: Array) -> LSODA:
        return LSODA(
            lambda _, y: change(y[None])[0],
            t,
            point,
            LONGEST,
            first_step=1e-6 * (1 + t),  # near a rest, its own guess is far too long
            rtol=1e-6,
            atol=1e-7 * scales_at(point),
            jac=lambda _, y: jacobian(change, y, 1e-5 * scales_at(y)),
        )

    solver, due, bounds = solver_from(0.0, start), 8.0, 1e9 * np.maximum(np.abs(start), 1)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # LSODA's, about steps that it then reports as failed
        for _ in range(MAX_STEPS):
            last = solver.y
            if solver.step() or not np.all(solver.y < bounds):
                return last, "runs away"
            point, checking = solver.y.copy(), solver.t >= due or solver.status == "finished"
            if watch(solver.t, point, checking):
                return point, "interrupted"
            due = 2 * solver.t if checking else due
            if checking and (rest := polished(change, point, scales_at(point))) is not None:
                if (push := unstable_direction(change, rest, scales_at(rest), least)) is None:
                    return rest, "rests"
                solver = solver_from(solver.t, rest + 10 * NEAR * push)
            if solver.status == "finished":
                break
    return solver.y, "keeps moving"
