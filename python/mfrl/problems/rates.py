"""From continuous time to steps."""

import numpy as np
from numpy.typing import ArrayLike

from mfrl.support.checks import ROUNDING, Floats, as_finite, as_number


def euler_step(rates: ArrayLike, dt: float) -> Floats:
    """The transition `I + dt G`, where the generator G has the off-diagonal `rates` [..., S, A, S].

    The diagonal of `rates` is ignored. A matrix [S, S], without actions, works too.
    """
    dt = as_number("dt", dt, 0, above=True)
    given = as_finite("rates", rates)
    state_axis = -3 if given.ndim > 2 else 0
    if given.ndim < 2 or given.shape[state_axis] != given.shape[-1]:
        raise ValueError(f"rates must have shape [B, S, A, S] or [S, A, S], not {given.shape}")
    transition = dt * given
    staying = np.einsum("...sas->...sa" if given.ndim > 2 else "ss->s", transition)  # A view of the diagonal.
    staying[...] = 0
    if transition.min(initial=0) < -ROUNDING * dt:
        at = np.unravel_index(transition.argmin(), transition.shape)
        raise ValueError(f"rates has the negative rate {given[at]:g} {_leaving(at[:-1])} to state {at[-1]}")
    leaving = np.einsum("...s->...", transition)
    if leaving.max(initial=0) > 1 + ROUNDING:
        at = np.unravel_index(leaving.argmax(), leaving.shape)
        raise ValueError(
            f"dt={dt:g} is too long: the rates {_leaving(at)} sum to {leaving[at] / dt:g}, which leaves a "
            f"negative chance of staying. Take dt at most {dt / leaving[at]:.6g}"
        )
    np.maximum(1 - leaving, 0, out=staying)
    return transition


def _leaving(at: tuple[np.intp, ...]) -> str:
    return f"from state {at[0]}" if len(at) == 1 else f"from state {at[-2]} under action {at[-1]}"
