import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import fractional_matrix_power
from support.embeddings import MATRIX_KINDS, adjoint, matrices, norms, paper_formula, vectors

from nnsembed.embeddings.embedding import fit_embedding
from nnsembed.embeddings.kernels import mazur_matrices, mazur_vectors
from nnsembed.embeddings.median import column_medians
from nnsembed.errors import DataError, NnsembedWarning, UsageError

pytestmark = pytest.mark.filterwarnings("ignore::nnsembed.errors.NnsembedWarning")


@pytest.mark.parametrize("count", [1, 2, 7, 2500])
@pytest.mark.parametrize("dtype", ["u1", "i1", "f2", "f4", "f8"])
def test_the_median_is_numpys(dtype, count):
    points = np.random.default_rng(count).uniform(0, 256, (count, 71))
    points = (points if dtype == "u1" else points - 128).astype(dtype)
    assert_array_equal(column_medians(points, 2), np.median(points.astype(float), axis=0))


def test_the_median_does_not_overflow():
    assert_allclose(column_medians(np.array([[1.6e308, -1e308], [1.2e308, 1e308]])), [1.4e308, 0])


@pytest.mark.parametrize(("p", "q"), [(4, 2), (2, 2), (2.7, 1), (1, 1), (40, 3), (1, 2), (1.5, 2)])
def test_vectors_follow_the_papers_formula(p, q):
    points = vectors("heavy-tailed")
    expected = paper_formula(points - np.median(points, axis=0), p, q)
    embedded = fit_embedding(points, p=p, q=q).transform(points)
    assert_allclose(embedded, expected, rtol=1e-6, atol=1e-9)


def test_weights_scale_the_columns():
    points, weights = vectors("gaussian"), np.arange(12.0)
    expected = paper_formula((points - np.median(points, axis=0)) * weights**0.25, 4, 2)
    embedded = fit_embedding(points, p=4, weights=weights).transform(points)
    assert_allclose(embedded, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("p", [1, 1.5, 3, 8])
@pytest.mark.parametrize("kind", ["symmetric", "hermitian", "square", "wide", "tall complex"])
def test_matrices_follow_the_papers_formula(kind, p):
    stack = matrices(kind, 8)
    for matrix, norm, image in zip(
        stack, norms(stack, p), mazur_matrices(stack, p, 2), strict=True
    ):
        if kind == "wide":
            matrix, image = matrix.T, image.T
        expected = matrix @ fractional_matrix_power(adjoint(matrix) @ matrix, (p / 2 - 1) / 2)
        assert_allclose(image, expected * norm ** min(0, 1 - p / 2), atol=1e-6 * norm)


@pytest.mark.parametrize("p", [1, 3])
def test_diagonal_matrices_map_like_vectors(p):
    rows = vectors("sparse", 30, 5) - 1000
    mapped = mazur_matrices(rows[:, :, None] * np.eye(5), p, 2)
    assert_allclose(mapped, mazur_vectors(rows, p, 2)[:, :, None] * np.eye(5), atol=1e-6)


@pytest.mark.parametrize("scale", [1e-300, 1e-25, 1e300])
@pytest.mark.parametrize("p", [1, 4, 1000])
@pytest.mark.parametrize("norm", ["lp", "schatten"])
def test_the_map_is_homogeneous_at_any_magnitude(norm, p, scale):
    points = vectors("gaussian") if norm == "lp" else matrices("square")
    embedding = fit_embedding(points * scale, norm=norm, p=p)
    kernel = mazur_vectors if norm == "lp" else mazur_matrices
    expected = kernel(points - embedding.shift / scale, p, 2).reshape(len(points), -1)
    assert_allclose(
        embedding.transform(points * scale) / scale ** min(1, p / 2), expected, atol=1e-5
    )


def test_a_huge_exponent_keeps_the_largest_coordinate():
    assert_allclose(mazur_vectors(np.array([[1.0, 2, 3, -4]]), 1000, 2), [[0, 0, 0, -4]], atol=1e-6)


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("p", [1, 4, np.inf])
@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize("norm", ["lp", "schatten"])
def test_equal_points_go_to_zero(norm, weak, p, count):
    points = np.tile(matrices("wide", 1), (count, 1, 1))
    embedding = fit_embedding(points, norm=norm, p=p, weak=weak)
    assert_array_equal(embedding.transform(points), np.zeros((count, 15)))
    assert not embedding.residual
    assert embedding.report(points).average_distortion == 1


@pytest.mark.parametrize("kind", MATRIX_KINDS)
def test_the_width_depends_only_on_the_fitted_points(kind):
    stack = matrices(kind)
    embedding = fit_embedding(stack, norm="schatten", p=3)
    width = stack[0].size * (2 if np.iscomplexobj(stack) else 1)
    for points, count in ((stack.real, 60), (stack * 1j, 60), (stack[0], 1), (stack[:0], 0)):
        assert embedding.transform(points).shape == (count, width)


def test_dropping_an_imaginary_part_is_announced():
    embedding = fit_embedding(matrices("symmetric"), norm="schatten", p=3)
    with pytest.warns(NnsembedWarning, match="real parts"):
        embedding.transform(matrices("hermitian"))


@pytest.mark.parametrize(
    "options",
    [
        {"p": 2, "q": 3},
        {"p": 1, "q": 1.5},
        {"q": 0.5},
        {"q": np.nan},
        {"q": "two"},
        {"p": np.inf, "q": np.inf},
        {"norm": "schatten", "shape": (3, 4), "q": 1},
        {"p": 2, "q": 3, "weak": True},
        {"seed": -1},
    ],
)
def test_options_without_a_map_are_refused(options):
    with pytest.raises(UsageError):
        fit_embedding(vectors("gaussian"), **options)


def test_values_whose_differences_overflow_are_refused():
    with pytest.raises(DataError, match=r"row 1 .* scale the points down"):
        fit_embedding([[0, 0], [1.7e308, 0], [-1.7e308, 0]], p=4)
