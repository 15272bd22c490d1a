import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from regrid.numerics.matching import network


@given(st.integers(0, 1000), st.integers(3, 7))
def test_consistent_phases_close_every_loop_and_are_recovered(seed, count):
    random = np.random.default_rng(seed)
    chain = [(int(random.integers(b)), b) for b in range(1, count)]
    extra = [(a, b) for b in range(count) for a in range(b) if random.random() < 0.4]
    edges, truth = sorted({*chain, *extra}), np.r_[0, random.uniform(-np.pi, np.pi, count - 1)]
    measured = np.angle([np.exp(1j * (truth[b] - truth[a])) for a, b in edges])
    phases, loops = network.unwrapped(edges, measured), network.loops(edges)
    assert len(loops) == len(edges) - count + 1
    assert all(abs(signs @ phases) < 1e-9 for _, _, signs in loops)
    found = network.adjusted(edges, phases[:, None], random.uniform(1, 9, (len(edges), 1)), count)
    np.testing.assert_allclose(np.exp(1j * found[:, 0]), np.exp(1j * truth), atol=1e-9)
