import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ibm.numerics import BLOCK, samplers
from ibm.numerics.broods import MARGIN, POISSON, TERMS, clone, draw_broods, screen
from ibm.numerics.streams import LANES, fill_bits, new_stream, next_bits, open_stream, uniform
from tests.support import fits, has_mean

DRAWS = 2**21


@numba.njit
def _bits(stream, key, out):
    open_stream(stream, key[0], key[1], key[2], key[3], key[4])
    start = stream.copy()
    for i in range(out.size):
        out[i] = next_bits(stream)
    return start


@numba.njit
def _draw(stream, kind, a, b, out):
    open_stream(stream, 1, kind, 0, 0, 0)
    if kind == 0:
        samplers.fill_normal(stream, out, a, b)
    for i in range(out.size if kind else 0):
        if kind == 1:
            out[i] = samplers.gamma(stream, a)
        elif kind == 2:
            out[i] = samplers.poisson(stream, a)
        elif kind == 3:
            out[i] = samplers.binomial(stream, a, b)
        elif kind == 4:
            out[i] = samplers.rounded(stream, a)
        else:
            key = np.zeros(5, np.int64)
            key[int(a)] = i
            open_stream(stream, key[0], key[1], key[2], key[3], key[4])
            out[i] = uniform(stream)
    return out


def draw(kind, a, b=0.0, count=DRAWS):
    kinds = ["normal", "gamma", "poisson", "binomial", "rounded", "first"]
    return _draw(new_stream(), kinds.index(kind), float(a), float(b), np.empty(count))


@numba.njit
def _broods(stream, log_means, variance, out):
    for first in range(0, out.size, BLOCK):
        open_stream(stream, 1, 0, 0, first, 0)
        bad = draw_broods(stream, log_means[first : first + BLOCK], variance, out[first : first + BLOCK])
        if bad >= 0:
            return first + bad
    return -1


def broods(means, variance):
    out = np.empty(means.size, np.int32)
    return _broods(new_stream(), np.log(means), float(variance), out), out


@given(st.lists(st.integers(1, 2**62), min_size=5, max_size=5))
def test_streams_are_philox_into_sfc64(key):
    out = np.empty(20, np.uint64)
    start = _bits(new_stream(), np.array(key), out)
    counter = np.array([key[1] - 1, *key[2:]], np.uint64)  # NumPy counts up before it draws
    assert start.tolist() == np.random.Philox(counter=counter, key=key[0]).random_raw(4).tolist()
    reference = np.random.SFC64()
    reference.state = reference.state | {"state": {"state": start}}
    assert out.tolist() == reference.random_raw(20).tolist()


@numba.njit
def _filled(stream, out):
    fill_bits(stream, out)
    return out


@given(st.lists(st.integers(0, 2**64 - 1), min_size=4, max_size=4), st.integers(32, 80))
def test_each_lane_is_an_sfc64_that_the_stream_seeded(start, count):
    def numbers(state, count):
        generator = np.random.SFC64()
        generator.state = generator.state | {"state": {"state": np.array(state, np.uint64)}}
        return generator.random_raw(count).tolist()

    out, whole = _filled(np.array(start, np.uint64), np.empty(count, np.uint64)).tolist(), count - count % LANES
    drawn = numbers(start, 3 * LANES + count % LANES)
    assert out[whole:] == drawn[3 * LANES :]
    for lane in range(LANES):
        assert out[lane:whole:LANES] == numbers([*drawn[lane : 3 * LANES : LANES], 1], count // LANES)


@pytest.mark.parametrize("part", range(5))
def test_streams_with_neighbouring_keys_are_unrelated(part):
    first = draw("first", part, count=2**18)
    assert fits(first, stats.uniform())
    assert fits((first[::2] + first[1::2]) % 1, stats.uniform())


def test_normal_draws_fit_into_the_tails():
    sample = draw("normal", 0, 1, 2**24)
    assert fits(sample, stats.norm())
    assert not fits(sample, stats.norm(0, 1.003))
    assert fits(np.abs(sample[np.abs(sample) > 3.5]), stats.truncnorm(3.5, np.inf))


@pytest.mark.parametrize("shape", [0.05, 0.9, 1, 7.3, 1e4, 1e12])
def test_gamma_draws_fit(shape):
    sample, law = draw("gamma", shape), stats.gamma if shape < 1e9 else lambda k: stats.norm(k, k**0.5)
    assert fits(sample, law(shape))
    assert not fits(sample, law(shape + 0.01 * shape**0.5))


@pytest.mark.parametrize("mean", [1e-4, 0.3, 9.99, 10, 31.7, 1e3, 1e6, 1e14])
def test_poisson_draws_fit(mean):
    sample, law = draw("poisson", mean), stats.poisson if mean < 1e9 else lambda m: stats.norm(m, m**0.5)
    assert fits(sample, law(mean))
    assert not fits(sample, law(mean + 0.01 * mean**0.5))


@pytest.mark.parametrize(("n", "p"), [(1, 0.3), (19, 0.5), (20, 0.5), (200, 0.97), (1e3, 0.2), (1e9, 2e-9), (1e7, 0.4)])
def test_binomial_draws_fit(n, p):
    sample = draw("binomial", n, p)
    assert fits(sample, stats.binom(int(n), p))
    assert not fits(sample, stats.binom(int(n), p + 0.01 * (p * (1 - p) / n) ** 0.5))


def test_rounding_keeps_the_mean():
    sample = draw("rounded", 2.3)
    assert set(np.unique(sample)) == {2, 3}
    assert has_mean(sample, 2.3)
    assert not has_mean(sample, 2.31)


@pytest.mark.parametrize(
    ("mean", "variance"),
    [
        (0.02, 3),
        (1, 3),
        (1, 1.00001),
        (2.9, 3),
        (1, 200),
        (29, 50),
        (31, 50),
        (1e5, 1e7),
        (1e-4, 0),
        (1, 0),
        (12, 0),
        (1e6, 0),
    ],
)
def test_broods_fit(mean, variance):
    def law(mean, variance):
        return stats.nbinom(mean**2 / (variance - mean), mean / variance) if variance else stats.poisson(mean)

    bad, sample = broods(np.full(DRAWS, mean), variance or POISSON)
    wrong = 1 + 0.02 * (variance or mean) ** 0.5 / mean
    assert bad == -1
    assert fits(sample, law(mean, variance))
    assert not fits(sample, law(mean * wrong, variance * wrong))


@numba.njit
def _screened(log_means, variance, bits):
    out, open_ = np.empty(bits.size, np.int32), np.empty(bits.size, np.uint8)
    for first in range(0, bits.size, BLOCK):
        screen(log_means[first : first + BLOCK], variance, bits[first:], out[first:], open_[first:])
    return out, open_


@pytest.mark.parametrize("variance", [POISSON, 0.01, 1.1, 3, 12, 25, 1e3, 1e9])
def test_single_precision_decides_no_brood_wrongly(variance):
    """The uniform numbers lie close to the steps. Those within 0.9 of the margin are left open, so its error is 0.1."""
    rng, count, most = np.random.default_rng(0), 2**16, min(variance, 25) if variance > 0 else 25
    means = most * np.r_[rng.random(count), 1 - 10 ** rng.uniform(-7, 0, count), 10 ** rng.uniform(-20, 0, count)]
    share = means / variance
    law = stats.poisson(means) if variance < 0 else stats.nbinom(means * share / (1 - share), share)
    steps = law.cdf(np.arange(TERMS)[:, None])
    points = (
        steps[rng.integers(TERMS, size=means.size), np.arange(means.size)] + rng.uniform(-3, 3, means.size) * MARGIN
    )
    bits = (points % 1 * 2**32).astype(np.uint32)
    out, open_ = _screened(np.log(means), float(variance), bits)
    decided, distance = open_ == 0, np.abs(steps - bits / 2**32).min(axis=0)
    assert decided.mean() > 0.2
    assert np.array_equal(out[decided], np.sum(steps < bits / 2**32, axis=0)[decided])
    assert distance[decided].min() > 0.9 * MARGIN


@pytest.mark.parametrize("mean", [3.01, np.nan])
def test_a_brood_that_cannot_exist_is_pointed_out(mean):
    assert broods(np.r_[np.ones(700), mean, 1], 3)[0] == 700


@numba.njit
def _clone(parents, counts, young):
    clone(parents, counts, young)


@given(st.lists(st.integers(0, 12), max_size=30))
def test_cloning_repeats_parents_and_writes_nowhere_else(counts):
    parents, young = np.arange(len(counts), dtype=float), np.full(sum(counts) + 16, -1.0)
    _clone(parents, np.array(counts, np.int32), young[: sum(counts)])
    assert young.tolist() == [*np.repeat(parents, np.array(counts, int)), *[-1] * 16]
