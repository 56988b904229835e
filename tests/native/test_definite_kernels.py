import numpy as np
import pytest
import scipy.linalg
from support.samples import gaussian

from nnsembed import DataError
from nnsembed.spaces import definite


def covariances(count, side, dtype, seed=0):
    signals = gaussian(count, side, 2 * side + 2, seed=seed).astype(np.result_type(dtype, "f8"))
    if signals.dtype.kind == "c":
        signals += 1j * gaussian(*signals.shape, seed=seed + 1)
    return (signals @ signals.conj().mT).astype(dtype)


@pytest.mark.filterwarnings("ignore:logm result may be inaccurate")  # by 1e-13
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("side", [1, 2, 7, 33, 49])
@pytest.mark.parametrize("unit", [1, 1e-25])
def test_logarithms_against_scipy(dtype, side, unit):
    stack = covariances(11, side, dtype) * unit
    wide = definite.hermitian_part(stack)
    expected = [scipy.linalg.logm(each / unit) + np.log(unit) * np.eye(side) for each in wide]
    np.testing.assert_allclose(definite.logarithms(stack), expected, atol=1e-10)


def test_a_matrix_has_one_logarithm_in_any_company():
    stack = covariances(19, 6, "f8") * np.geomspace(1e-200, 1e200, 19)[:, None, None]
    alone = [definite.logarithms(each[None])[0] for each in stack]
    np.testing.assert_array_equal(definite.logarithms(stack), alone)


def test_square_roots_of_singular_and_repeated_spectra():
    roots = np.array([np.zeros((4, 4)), np.eye(4), np.ones((4, 4)), np.diag([3.0, 0, 3, 1])])
    np.testing.assert_allclose(definite.square_roots(roots @ roots), roots, atol=1e-14)


@pytest.mark.parametrize("own", ["f8", "c16"])
@pytest.mark.parametrize("stored", ["f4", "f8", "c8"])
@pytest.mark.parametrize("side", [1, 5, 16, 43])
def test_affine_distances_against_generalised_eigenvalues(own, stored, side):
    queries, points = covariances(3, side, own), covariances(9, side, stored, seed=5)
    pairs = np.random.default_rng(0).integers(0, [3, 9], (37, 2))
    wide = definite.hermitian_part(points)
    expected = [
        np.linalg.norm(np.log(scipy.linalg.eigvalsh(wide[row], queries[query])), 3)
        for query, row in pairs
    ]
    found = definite.affine_distances(definite.inverse_factors(queries), points, pairs, 3)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("pair", [(2, 0), (0, 2), (-1, 0), (0, -1)])
def test_a_pair_out_of_bounds_is_refused(pair):
    stack = covariances(2, 3, "f8")
    with pytest.raises(DataError, match="out of bounds"):
        definite.affine_distances(stack, stack, np.array([pair]), 2)
