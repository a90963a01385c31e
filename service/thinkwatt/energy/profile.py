"""How a run's energy is spread over its time."""

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

Floats = NDArray[np.float64]
_INSTANT_S = 1e-9


class Run(Struct, frozen=True, gc=False, array_like=True):
    """A prompt read at steady power, then generation.

    `time_bend` and `energy_bend` are the shares of generation's time and energy that are quadratic in
    tokens. Being shares, they still hold when a settlement rescales the totals.
    """

    energy_j: float
    duration_s: float
    prompt_energy_share: float = 0.0
    prompt_time_share: float = 0.0
    energy_bend: float = 0.0
    time_bend: float = 0.0


def spent_j(runs: Floats, elapsed_s: Floats | float) -> Floats:
    """The paper's 𝔈(Ω(u)) at u = `elapsed_s`, held at its total from the completion time on.

    `runs` has a row for each field of `Run`. Differences across slot edges are the paper's e(X, u).
    """
    energy_j, duration_s, prompt_energy, prompt_time, energy_bend, time_bend = runs
    progress = np.minimum(np.maximum(elapsed_s, 0.0) / np.maximum(duration_s, _INSTANT_S), 1.0)
    read = np.minimum(progress / np.maximum(prompt_time, 1e-300), 1.0)
    time_share = np.maximum(progress - prompt_time, 0.0) / (1.0 - prompt_time)
    linear = 1.0 - time_bend
    tokens = 2.0 * time_share / (linear + np.sqrt(linear * linear + 4.0 * time_bend * time_share) + 1e-300)
    generated = tokens * (1.0 - energy_bend + energy_bend * tokens)
    spent: Floats = energy_j * (prompt_energy * read + (1.0 - prompt_energy) * generated)
    return spent
