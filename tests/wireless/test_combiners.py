"""The combiner solvers, against a closed form, the semidefinite bound and an exhaustive search."""

import tracemalloc

import numpy as np
import pytest
from radio_settings import complex_normals
from semidefinite import semidefinite_bound
from threadpoolctl import threadpool_limits

from airfl_lightning.wireless.combiners import CSIAware, MaxMin

SNRS = 0.1 * np.arange(50.0, 501, 50) ** -2.2 / 1e-7


def problems(seed, count, clients, antennas):
    noise, csi = np.random.default_rng([seed, 1]).random((2, count, clients))
    return complex_normals(seed, count, clients, antennas), noise**2.2, csi / clients


def cost(combiners, estimates, noise, csi):
    gains = np.abs(np.einsum("...m,...km->...k", combiners.conj(), estimates)) ** 2
    return (csi / gains).sum(-1) + (noise / gains).max(-1)


def two_client_optimum(vectors):
    first, second = np.sum(np.abs(vectors) ** 2, axis=2).T
    overlap = np.abs(np.sum(vectors[:, 0].conj() * vectors[:, 1], axis=1))
    weaker = np.minimum(first, second)
    return np.where(overlap >= weaker, weaker, (first * second - overlap**2) / (first + second - 2 * overlap))


@pytest.mark.parametrize("antennas", [2, 8, pytest.param(256, marks=pytest.mark.slow)])
def test_max_min_reaches_the_closed_form_for_two_clients(antennas):
    estimates = complex_normals(antennas, 200, 2, antennas)
    noise = 10 ** (np.random.default_rng(0).uniform(-1, 1, (200, 2)) * np.linspace(0, 4, 200)[:, None])
    reached = 1 / cost(MaxMin().combine(estimates, noise, noise), estimates, noise, 0)
    ratios = reached / two_client_optimum(estimates / np.sqrt(noise)[..., None])
    assert ratios.min() > 0.995
    assert ratios.max() < 1 + 1e-9


def test_the_semidefinite_bound_is_tight_for_two_clients():
    vectors = complex_normals(0, 20, 2, 4) * np.array([[1], [1.5]])
    np.testing.assert_allclose(semidefinite_bound(vectors), two_client_optimum(vectors), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("antennas", [4, 8])
def test_max_min_stays_just_below_the_semidefinite_bound(antennas):
    estimates, noise = complex_normals(1, 200, 10, antennas), np.tile(1 / SNRS, (200, 1))
    reached = 1 / cost(MaxMin().combine(estimates, noise, noise), estimates, noise, 0)
    gaps = 1 - reached / semidefinite_bound(estimates * np.sqrt(SNRS)[:, None])
    print(f"M = {antennas}: the median gap is {np.median(gaps):.2%}, and the mean {gaps.mean():.2%}")
    assert gaps.min() >= 0
    assert np.median(gaps) < 0.01


@pytest.mark.slow
def test_csi_aware_matches_an_exhaustive_search_over_two_antennas():
    tilt, phase = np.meshgrid(np.linspace(0, np.pi / 2, 100), np.linspace(0, 2 * np.pi, 200))
    grid = np.stack([np.cos(tilt), np.sin(tilt) * np.exp(1j * phase)], axis=-1).reshape(-1, 2)
    batch = problems(2, 100, 10, 2)
    searched = np.array([cost(grid, *problem).min() for problem in zip(*batch, strict=True)])
    ratios = cost(CSIAware().combine(*batch), *batch) / searched
    assert np.quantile(ratios, 0.95) < 1.001
    assert ratios.mean() < 1.002


def test_the_two_combiners_agree_only_where_estimates_are_perfect():
    estimates, noise, csi = batch = problems(3, 40, 10, 4)
    max_min = MaxMin().combine(*batch)
    np.testing.assert_array_equal(CSIAware().combine(estimates, noise, 0 * csi), max_min)
    assert cost(CSIAware().combine(*batch), *batch).mean() < 0.9 * cost(max_min, *batch).mean()


@pytest.mark.parametrize(
    "shape",
    [
        (9, 1, 3),
        (9, 7, 5),
        pytest.param((230, 10, 8), marks=pytest.mark.slow),
        pytest.param((9, 37, 256), marks=pytest.mark.slow),
    ],
)
def test_a_result_has_the_same_bits_in_any_batch(shape):
    batch = problems(4, *shape)
    whole = CSIAware().combine(*batch)
    np.testing.assert_allclose(np.linalg.norm(whole, axis=1), 1, rtol=1e-12)
    for part in (slice(0, 1), slice(-1, None), slice(3, 8), slice(None, None, -2)):
        assert CSIAware().combine(*(array[part] for array in batch)).tobytes() == whole[part].tobytes()
    assert CSIAware().combine(*map(np.asfortranarray, batch)).tobytes() == whole.tobytes()


@pytest.mark.slow
def test_a_result_has_the_same_bits_with_any_number_of_threads():
    batch, results = problems(5, 1, 301, 67), set()
    for threads in (1, 2):
        with threadpool_limits(threads):
            results.add(CSIAware().combine(*batch).tobytes())
    assert len(results) == 1


def test_silent_clients_do_not_count():
    estimates, noise, csi = problems(6, 30, 6, 4)
    noise[:, 2:] = csi[:, 2:] = estimates[:, 5] = 0
    senders = estimates[:, :2], noise[:, :2]
    reached = 1 / cost(MaxMin().combine(estimates, noise, csi), *senders, 0)
    np.testing.assert_allclose(reached, two_client_optimum(senders[0] / np.sqrt(senders[1])[..., None]), rtol=0.005)


def test_without_a_sender_or_a_choice_the_first_antenna_is_taken():
    estimates, noise, csi = problems(7, 2, 3, 2)
    np.testing.assert_array_equal(CSIAware().combine(estimates, 0 * noise, 0 * csi), [[1, 0], [1, 0]])
    np.testing.assert_array_equal(CSIAware().combine(estimates[..., :1], noise, csi), [[1], [1]])


def test_the_units_of_the_weights_do_not_matter():
    estimates, noise, csi = batch = problems(8, 5, 10, 4)
    costs = [cost(CSIAware().combine(estimates, unit * noise, unit * csi), *batch) for unit in (1e-30, 1, 1e30)]
    np.testing.assert_allclose(costs, [costs[1]] * 3, rtol=1e-3)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_batch():
    batch = problems(9, 8, 1000, 64)
    tracemalloc.start()
    CSIAware().combine(*batch)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 12e6 < 2 * batch[0].nbytes
