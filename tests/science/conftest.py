"""Seeded random sweeps. Each test here holds a vectorised method against a plain loop that shares no code with it.

The loops write out the methods' constants as numbers, so a constant that changes must be changed here too.
"""

import numpy as np
import pytest

N_RAYS, N_GATES = 16, 120


@pytest.fixture(params=range(8), ids="seed {}".format)
def random(request):
    return np.random.default_rng(request.param)


@pytest.fixture
def echo(random):
    """Which gates of a sweep hold an echo. Most rays have stretches of echo with short and long gaps between them."""
    echo = np.zeros((N_RAYS, N_GATES), bool)
    for ray in echo:
        gate = random.integers(20)
        while gate < N_GATES:
            length = random.choice([1, 2, 5, 12, 40, 60])
            ray[gate : gate + length] = True
            gate += length + random.choice([1, 2, 3, 8, 9, 12, 25])
    # Two full rays lie side by side, so that the last gate of one touches the first gate of the other in memory.
    echo[:2] = True
    echo[2:8] = False
    echo[2, 0] = echo[4, -1] = echo[5, random.integers(N_GATES)] = True
    # Rays 3, 6 and 7 stay empty. The turn moves each kind of ray to the sweep's ends for some seed.
    return np.roll(echo, -random.integers(9), axis=0)
