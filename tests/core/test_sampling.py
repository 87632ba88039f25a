import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pricing.estimation.tally import M2, M3, M4, MEAN, Tally
from pricing.sampling import nets, philox
from pricing.sampling.construction import rotation
from pricing.sampling.sampler import Sampler

SAMPLINGS = ["pseudo", "stratified", "latin_hypercube", "sobol"]
run_philox = numba.njit(lambda c, key: philox.philox(c[0], c[1], c[2], c[3], key))


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # Random123's kat_vectors for philox4x32 with 10 rounds; the key's second word is the high one
        ([0] * 4, 0, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 4, 2**64 - 1, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            0x299F31D0A4093822,
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_its_published_vectors(counter, key, expected):
    assert list(run_philox(np.array(counter, np.uint64), np.uint64(key))) == expected


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_numbers_are_independent_normals(sampling):
    normals = Sampler(sampling, 0, 0, 131).normals(0, 16_384)
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-3
    if sampling == "sobol":  # 256 points fill only the leading pairs of dimensions evenly
        normals = normals[[*range(8), 128, 129, 130]]
    for values in (normals, normals**2):
        assert abs(np.corrcoef(values) - np.eye(len(values))).max() < 5.5 / 128


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_a_number_depends_only_on_its_address(sampling):
    whole = Sampler(sampling, 7, 1, 5).normals(0, 512)
    np.testing.assert_array_equal(Sampler(sampling, 7, 1, 5).normals(192, 128), whole[:, 192:320])
    for other in (Sampler(sampling, 8, 1, 5), Sampler(sampling, 7, 2, 5)):
        assert not np.isin(other.normals(0, 512), whole).any()


@pytest.mark.parametrize(("sampling", "even"), [("stratified", 1), ("latin_hypercube", 6), ("sobol", 6)])
def test_each_replicate_has_one_point_in_each_stratum(sampling, even):
    strata = (special.ndtr(Sampler(sampling, 3, 0, 6).normals(0, 64 * 32)) * 32).astype(int).reshape(6, 32, 64)
    filled = (np.sort(strata, axis=1) == np.arange(32)[:, None]).all(axis=(1, 2))
    assert filled.tolist() == [True] * even + [False] * (6 - even)


def test_direction_numbers_give_scipys_sobol_points():
    directions, index = nets.sobol_directions(), np.arange(1_024)
    gray = index ^ (index >> 1)
    words = np.bitwise_xor.reduce(directions[:, None, :10] * (gray[:, None] >> np.arange(10) & 1), axis=2)
    points = sum((words >> digit & 1) / 2 ** (digit + 1) for digit in range(10))
    np.testing.assert_array_equal(points.T, stats.qmc.Sobol(nets.MAX_DIMENSION, scramble=False).random(1_024))


@pytest.mark.parametrize("construction", ["bridge", "pca"])
@given(lengths=st.lists(st.floats(1e-4, 3), min_size=2, max_size=20))
def test_constructions_are_rotations_that_put_variance_first(construction, lengths):
    matrix = rotation(construction, np.array(lengths))(np.eye(len(lengths)))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(len(lengths)), atol=1e-10)
    assert (np.sqrt(lengths) @ matrix[:, 0]) ** 2 > 0.5 * sum(lengths)


@given(st.integers(1, 8), st.integers(1, 300), st.sampled_from([0.0, 1e8]))
def test_merged_moments_equal_those_of_the_whole(chunks, rest, offset):
    samples = np.random.default_rng(rest).exponential(size=64 * chunks + rest) + offset
    first, second = Tally.empty(1), Tally.empty(1)
    first.add(samples[None, : 64 * chunks].copy())
    second.add(samples[None, 64 * chunks :].copy())
    centred = (samples - offset) - (samples - offset).mean()
    expected = [samples.mean(), *((centred**power).sum() for power in (2, 3, 4))]
    assert (first + second).moments[0, [MEAN, M2, M3, M4]] == pytest.approx(expected, rel=1e-5)
    assert (first + second).sums[0, 5] == pytest.approx(samples[5::64].sum())
