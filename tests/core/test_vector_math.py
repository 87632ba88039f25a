"""Our elementary functions against libm and SciPy, over their whole range."""

import numba
import numpy as np
import pytest
from scipy import special

from pricing.sampling import vector_math as vm

quantile = numba.vectorize(lambda u: vm.normal_quantile(u))


def test_exp():
    x = np.concatenate([np.linspace(-708, 709.78, 200_001), np.linspace(-1, 1, 20_001)])
    assert np.max(abs(vm.exp_array(x) / np.exp(x) - 1)) < 5e-16


def test_exp_overflows_and_underflows():
    found = vm.exp_array(np.array([709.79, 1e6, np.inf, -708.01, -1e6, -np.inf, 0.0, np.nan]))
    np.testing.assert_array_equal(found, [np.inf] * 3 + [0.0] * 3 + [1.0, np.nan])


def test_log():
    x = np.concatenate([np.geomspace(vm.TINY, 1.7e308, 200_001), 1 + np.linspace(-0.3, 0.5, 20_000)])
    assert np.max(abs(vm.log_array(x) - np.log(x)) / np.maximum(abs(np.log(x)), 1e-300)) < 7e-16


def test_log_floors_what_is_not_positive():
    assert vm.log_array(np.array([0.0, -1.0, 5e-324])) == pytest.approx([np.log(vm.TINY)] * 3)


def test_sine_and_cosine():
    angles = np.linspace(-np.pi / 2, np.pi / 2, 2_001)
    found = numba.njit(lambda values: [vm.sin_cos(value) for value in values])(angles)
    assert np.max(abs(np.array(found).T - [np.sin(angles), np.cos(angles)])) < 5e-15


def test_normal_cdf_keeps_its_digits_in_the_tail():
    x = np.linspace(-37, 9, 100_001)
    assert np.max(abs(vm.normal_cdf_array(x) / special.ndtr(x) - 1)) < 1e-12
    assert vm.normal_cdf_array(np.array([-np.inf, -50.0, np.inf])).tolist() == [0, 0, 1]


def test_normal_quantile():
    u = special.ndtr(np.linspace(-8.5, 5, 100_001))
    assert np.max(abs(quantile(u) - special.ndtri(u))) < 1e-12
    assert abs(quantile(np.array([0.0, 1.0]))) == pytest.approx(9, abs=0.01)
