"""Dead time on outputs, as further states after the stated ones.

An output that waits d steps has d of them, which shift: the first is a part of y(t), the second of y(t + 1), and so on.
Each term of C x + D u enters at the place of its own lag.
"""

from dataclasses import replace

import numpy as np

from ccgym.model.linalg import Array, apply
from ccgym.model.noise import Noise
from ccgym.model.schedules.schedule import Schedule
from ccgym.model.system import Outputs, System


def with_output_delay(system: System, outputs: Outputs, lags: Array) -> tuple[System, Outputs]:
    """`lags` has the steps by which each output reads each of (x, u) late, counted from when an input acts."""
    n, terms = system.n, np.hstack([outputs.C, outputs.D])
    lengths = lags.max(axis=1)
    owner = np.repeat(np.arange(len(lengths)), lengths)
    place = np.concatenate([np.arange(1, length + 1) for length in lengths])
    count = len(place)
    entering = terms[owner] * (lags[owner] == place[:, None])
    shift = np.eye(count, k=1) * (owner[:, None] == owner)

    A, B = zeros_after(system.A, count, -1, -2), zeros_after(system.B, count, -2)
    A[..., n:, :n], A[..., n:, n:], B[..., n:, :] = entering[:, :n], shift, entering[:, n:]
    system = replace(
        system,
        A=A,
        B=B,
        E=zeros_after(system.E, count, -2),
        offset=zeros_after(system.offset, count, -1),
        stated_offset=zeros_after(system.stated_offset, count, -1),
        hold=None if system.hold is None else zeros_after(system.hold, count, -1, -2),
        states=system.states + tuple(f"{outputs.names[k]} in transit {step}" for k, step in zip(owner, place)),
        in_transit_at_rest=terms[owner] * (lags[owner] >= place[:, None]),
    )
    at_once = terms * (lags == 0)
    arriving = (owner == np.arange(len(lengths))[:, None]) & (place == 1)
    return system, replace(outputs, C=np.hstack([at_once[:, :n], arriving]), D=at_once[:, n:], lags=lags)


def resting_map(system: System) -> Array:
    """From the stated states to all, if those have stood still and the inputs were zero."""
    stated = system.stated_n
    return np.vstack([np.eye(stated), system.in_transit_at_rest[:, :stated]])


def whole_state(system: System, x: Array, u_before: Array) -> Array:
    """The stated states, followed by what is in transit if they and the inputs have stood still."""
    if not len(at_rest := system.in_transit_at_rest):
        return x
    stated = system.stated_n
    return np.concatenate([x, apply(at_rest[:, :stated], x) + at_rest[:, stated:] @ u_before], axis=-1)


def noise_on_all_states(noise: Noise, count: int) -> Noise:
    """None of it enters the `count` states in transit."""

    def longer(way_in: Schedule) -> Schedule:
        return replace(way_in, rows=zeros_after(way_in.rows, count, -2))

    return replace(
        noise,
        means=zeros_after(noise.means, count, -1),
        covariance=zeros_after(noise.covariance, count, -1, -2),
        factor=zeros_after(noise.factor, count, -2),
        through=longer(noise.through or Schedule(np.eye(len(noise.factor))[None])),
        load=noise.load and replace(noise.load, through=longer(noise.load.through)),
    )


def zeros_after(array: Array, count: int, *axes: int) -> Array:
    return np.pad(array, [(0, count * (axis - array.ndim in axes)) for axis in range(array.ndim)])
