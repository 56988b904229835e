"""The constants that docs/embeddings.md proves, against attempts to break them."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize
from support.embeddings import MATRIX_KINDS, all_distances, matrices, norms, vectors

from nnsembed.embeddings.embedding import fit_embedding
from nnsembed.embeddings.mazur import MazurMap
from nnsembed.spaces import space_for

pytestmark = pytest.mark.filterwarnings("ignore::nnsembed.errors.NnsembedWarning")

SAMPLES = Path(__file__).parents[2] / "sample_data"
ROUNDING = 1 + 1e-4


def fit(points, p, q=2, **options):
    norm = "lp" if points.ndim == 2 else "schatten"
    return MazurMap.fit(*space_for(points, norm=norm, p=p, **options), q)


def worst_stretch(shape, p, q, is_complex=False):
    """The largest stretch that local search finds for a map centred on zero, over its bound."""
    dtype = complex if is_complex else float
    mapping = fit(np.zeros((1, *shape), dtype), p, q)

    def loss(parameters):
        point, direction = parameters.view(dtype).reshape(2, *shape)
        # Pairs are kept far enough apart for rounding not to matter.
        step = direction * max(1, 0.02 * np.abs(point).max() / np.abs(direction).max())
        images = mapping.apply(np.array([point, point + step]))
        return -norms(images[:1] - images[1:], q)[0] / norms(step[None], p)[0] ** mapping.snowflake

    starts = np.random.default_rng(0).normal(size=(3, 2 * mapping.dimension))
    found = (minimize(loss, start, options={"maxiter": 20}).fun for start in starts)
    return -min(found) / mapping.stretch


@pytest.mark.parametrize("p", [1, 1.5, 2.5, 4])
@pytest.mark.parametrize(("shape", "is_complex"), [((16,), False), ((2, 3), False), ((2, 2), True)])
def test_search_finds_no_pair_beyond_the_bound(shape, is_complex, p):
    assert 0.7 < worst_stretch(shape, p, 2, is_complex) < ROUNDING


@pytest.mark.parametrize(("p", "q"), [(1.5, 1), (3, 1), (3, 1.5), (5, 3), (np.inf, 2), (50, 1)])
def test_search_finds_no_pair_beyond_the_bound_for_other_exponents(p, q):
    assert 0.4 < worst_stretch((8,), p, q) < ROUNDING


@pytest.mark.parametrize(("p", "q"), [(2, 2), (3, 2), (4, 2), (4, 1)])
def test_the_lipschitz_bound_is_attained(p, q):
    pair = np.ones((2, 16))
    pair[1] += 1e-3 * (-1) ** np.arange(16)
    mapping = fit(np.zeros((1, 16)), p, q)
    stretch = all_distances(mapping.apply(pair), q) / all_distances(pair, p)
    assert stretch == pytest.approx(mapping.stretch, rel=1e-3)


@pytest.mark.parametrize(("point", "p"), [(np.ones(3), 1), (np.ones(3), 1.5), (np.eye(3), 1)])
def test_opposite_points_attain_the_snowflake_bound(point, p):
    pair = np.array([point, -point])
    mapping = fit(pair, p)
    stretch = all_distances(mapping.apply(pair), 2) / all_distances(pair, p) ** (p / 2)
    assert stretch == pytest.approx(mapping.stretch)


def test_an_index_embeds_a_large_p_with_less_stretch():
    points = vectors("gaussian", dimension=16)
    assert fit(points, 100).exponent == fit(points, np.inf).exponent == 4
    assert fit(points, np.inf).stretch == pytest.approx(4)
    assert fit_embedding(points, p=100).exponent == 100


@pytest.mark.parametrize("p", [1, 3, 30, np.inf])
def test_weighted_pairs_keep_to_the_bound(p):
    points, weights = vectors("heavy-tailed"), np.arange(12.0) ** 3
    scales = np.where(weights > 0, weights ** (1 / p), 0)
    mapping = fit(points, p, weights=weights)
    allowed = mapping.stretch * all_distances(points * scales, p) ** mapping.snowflake
    assert (all_distances(mapping.apply(points), 2) <= allowed * ROUNDING).all()


@pytest.mark.parametrize("p", [1, 1.5, 3, np.inf])
@pytest.mark.parametrize("kind", ["square", "hermitian"])
def test_queries_unlike_the_data_keep_to_the_bound(kind, p):
    data = matrices("symmetric")
    mapping = fit(data, p)
    queries = data + 0.01 * matrices(kind, seed=1)
    allowed = mapping.stretch * norms(queries - data, p) ** mapping.snowflake
    assert (norms(mapping.apply(queries) - mapping.apply(data), 2) <= allowed * ROUNDING).all()


def assert_within_bounds(points, **options):
    embedding = fit_embedding(points, **options)
    q = embedding.q
    before = all_distances(points.astype(np.result_type(points, float)), options["p"])
    before **= embedding.snowflake
    after = all_distances(embedding.transform(points), q)
    assert (after <= embedding.stretch * before * ROUNDING).all()
    distortion = embedding.stretch * np.linalg.norm(before, q) / np.linalg.norm(after, q)
    assert distortion <= embedding.report(points[:2]).average_bound <= 2 * embedding.stretch


@pytest.mark.parametrize(("p", "q"), [(1, 2), (1.5, 1), (4, 2), (4, 1), (16, 3), (np.inf, 2)])
@pytest.mark.parametrize("kind", ["real", "heavy-tailed", "clustered", "sparse"])
def test_vectors_have_bounded_stretch_and_average_distortion(kind, p, q):
    points = np.load(SAMPLES / "fashion.npy")[:60] if kind == "real" else vectors(kind)
    assert_within_bounds(points, p=p, q=q)


@pytest.mark.parametrize("p", [1, 1.5, 3, 16, np.inf])
@pytest.mark.parametrize("kind", ["real", *MATRIX_KINDS])
def test_matrices_have_bounded_stretch_and_average_distortion(kind, p):
    points = np.load(SAMPLES / "covariances.npy")[:40] if kind == "real" else matrices(kind)
    assert_within_bounds(points, norm="schatten", p=p)
