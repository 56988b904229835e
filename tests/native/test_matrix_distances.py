import numpy as np
import pytest
from scipy.linalg import block_diag, hadamard, toeplitz
from support import oracles
from support.embeddings import adjoint
from support.samples import gaussian, matrices_of

from nnsembed.arrays import Lists
from nnsembed.spaces import SchattenSpace
from nnsembed.spaces.collection import Collection

KINDS = ("symmetric", "hermitian", "square", "complex")
SOLVER_SIDES = (7, 21, 50, 67)  # in lanes, with power steps, one at a time, and bidiagonalised


def norms(points, p, radius=np.inf):
    """Distances from zero, in one list."""
    collection = Collection.of(SchattenSpace(p, points.shape[1:]), np.ascontiguousarray(points))
    rows = Lists.of_rows(np.arange(len(points))[None])
    return collection.distances(np.zeros_like(points[:1]), rows, radius)


def assert_true_norms(points, exponents, tolerance):
    spectra = np.linalg.svd(points, compute_uv=False)
    for p in exponents:
        expected = oracles.lp_norms(spectra, p)
        np.testing.assert_allclose(norms(points, p), expected, rtol=tolerance, err_msg=f"p={p}")


def with_eigenvalues(values, kind):
    basis = np.linalg.eigh(matrices_of(kind, 1, len(values), len(values))[0])[1]
    return basis * values @ adjoint(basis)


def mixed(side, count):
    """Complex matrices, Hermitian or not, of any rank and scale."""
    kinds = ("hermitian", "complex", "singular", "symmetric", "graded")
    stack = np.concatenate([matrices_of(kind, count, side, side) for kind in kinds])
    rng = np.random.default_rng(0)
    return rng.permutation(stack) * rng.lognormal(size=(len(stack), 1, 1))


@pytest.mark.parametrize("kind", KINDS)
def test_every_side_is_solved_to_rounding(kind):
    for side in (*range(1, 19), 31, 32, 33, *range(47, 58), 64, 65, 66, 67, 128):
        assert_true_norms(
            matrices_of(kind, 2, side, side), (1, 1.5, 3, 6, 8, 10, 12, np.inf), 1e-11
        )


@pytest.mark.parametrize("kind", ["square", "complex", "singular", "graded"])
@pytest.mark.parametrize("shape", [(65, 65), (66, 131), (140, 69)])
def test_large_general_matrices_keep_their_faint_singular_values(kind, shape):
    assert_true_norms(matrices_of(kind, 2, *shape), (1, 1.5, 4, 5, np.inf), 1e-12)


@pytest.mark.parametrize("kind", ["symmetric", "hermitian"])
@pytest.mark.parametrize("side", SOLVER_SIDES)
def test_hard_spectra_are_solved_to_rounding(kind, side):
    places = np.arange(side)
    spectra = [
        np.ones(side),
        places == 0,
        (-1.0) ** places,
        1 + 1e-9 * places,
        np.where(places == 0, 1, 1e-9) * (-1.0) ** places,
        np.geomspace(1, 1e-30, side) * (-1.0) ** places,
    ]
    points = np.array([with_eigenvalues(values, kind) for values in spectra])
    assert_true_norms(points, (1, 1.2, 3, 1000, np.inf), 1e-12)


@pytest.mark.parametrize("side", SOLVER_SIDES)
@pytest.mark.parametrize("phase", [1, 1j])
def test_zeros_and_faint_entries_do_not_stall_the_solver(side, phase):
    path, grades = np.eye(side, k=1), np.geomspace(1, 1e-200, side)
    sparse = np.random.default_rng(0).choice([-1, 0, 1], (9, side, side), p=[0.03, 0.94, 0.03])
    halves = [
        path,
        path * grades,
        path * grades[::-1],
        path + np.diag(np.abs(np.arange(side) - side // 2)) / phase,
        np.outer(grades, grades),
        np.outer(grades, grades)[::-1, ::-1],
        block_diag(np.ones((3, 3)), np.zeros((side - 3, side - 3))),
        toeplitz(np.arange(side) % 2),
        *sparse,
    ]
    points = phase * np.array(halves)
    assert_true_norms(points + adjoint(points), (1, 3, np.inf), 1e-12)
    assert_true_norms(points, (1, 3, np.inf), oracles.TOLERANCE if side <= 64 else 1e-12)


@pytest.mark.parametrize("scale", [1e-310, 1e-160, 1e-16, 1e13, 1e160, 1e304])
@pytest.mark.parametrize("side", SOLVER_SIDES)
def test_scale_changes_nothing_else(scale, side):
    for kind in KINDS:
        points = matrices_of(kind, 1, side, side)
        for p in (1, 12, np.inf):
            expected = scale * oracles.norms(points, p)
            found = norms(scale * points, p, expected * (1 + 1e-8))
            np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("side", SOLVER_SIDES)
@pytest.mark.parametrize("skew", [1e-16, 1e-12, 1e-10, 1e-8, 1e-6])
def test_a_skew_part_is_dropped_only_if_no_norm_notices(side, skew):
    for kind, other in (("symmetric", "square"), ("hermitian", "complex")):
        points = matrices_of(kind, 2, side, side) + skew * matrices_of(other, 2, side, side, seed=1)
        assert_true_norms(points, (1, np.inf), 1e-9)


def test_a_faint_skew_part_counts_where_the_rest_is_singular():
    points = block_diag(1, np.kron(np.eye(33), [[0, 1e-9], [-1e-9, 0]]))[None]
    assert norms(points, 1).item() == pytest.approx(1 + 66e-9, rel=1e-12)


@pytest.mark.parametrize("side", SOLVER_SIDES)
@pytest.mark.parametrize("p", [1, 2.5, 6, 7, np.inf])
def test_a_distance_depends_on_its_two_matrices_alone(side, p):
    stack = mixed(side, 4)
    for points in (stack, stack.real):
        together = norms(points, p)
        on_the_limit = [
            norms(x[None], p, size).item() for x, size in zip(points, together, strict=True)
        ]
        assert on_the_limit == together.tolist()
        assert norms(-points[::-1], p)[::-1].tolist() == together.tolist()
        radius = np.median(together)
        assert (
            norms(points, p, radius).tolist()
            == np.where(together > radius, np.inf, together).tolist()
        )


@pytest.mark.parametrize("side", [2, 16, 64])
def test_whole_distances_come_out_whole(side):
    signs = hadamard(side) @ np.diag(np.arange(side) % 3 - 1.0) @ hadamard(side)
    points = np.array([signs, np.eye(side)[::-1], np.ones((side, side))])
    assert norms(points, np.inf).tolist() == [side, 1, side]
    assert norms(points[1:2], 1).item() == side


def test_order_follows_float64():
    for p, faint in ((15, 2), (1, 1e-11)):
        nearer, further = norms(np.array([np.diag([10.0, 0]), np.diag([10.0, faint])]), p)
        assert 10 == nearer < further


def test_real_points_meet_hermitian_queries():
    points, query = matrices_of("symmetric", 3, 50, 50), matrices_of("hermitian", 1, 50, 50, seed=1)
    found = SchattenSpace(1, (50, 50)).distances(query, points)
    np.testing.assert_allclose(found, oracles.norms(points - query, 1), rtol=1e-12)


@pytest.mark.parametrize("side", [1, 2, 3, 5, 8, 12, 16, 17, 32])
@pytest.mark.parametrize("p", [1, 1.5, 3, 7, 50, 1000, np.inf])
def test_no_float32_bound_rules_out_a_matrix_at_the_radius(side, p):
    places = np.arange(side)
    spectra = np.ones(side), places == 0, (-1.0) ** places, np.geomspace(1, 1e-9, side)
    skew = np.triu(np.ones((side, side)), 1) - np.tril(np.ones((side, side)), -1)
    points = np.concatenate([
        [with_eigenvalues(values, "symmetric") for values in spectra],
        [np.diag(values) for values in spectra],
        [toeplitz(places == min(1, side - 1)), np.ones((side, side)), skew + 1e-7],
        *(matrices_of(kind, 150, side, side) for kind in ("symmetric", "square")),
    ])  # fmt: skip
    points /= oracles.norms(points, p)[:, None, None]
    for scale in (1e-40, 1e-14, 1, 1e14):
        np.testing.assert_allclose(norms(scale * points, p, scale * (1 + 1e-5)), scale, rtol=1e-5)


@pytest.mark.parametrize("p", [1, 2.5, np.inf])
@pytest.mark.parametrize(("count", "k"), [(9, 1), (70, 10), (700, 10), (700, 300)])
def test_candidates_bounded_in_float32_are_ranked_as_by_the_svd(p, count, k):
    stack = matrices_of("symmetric", count, 9, 9)
    sizes = 1 + np.random.default_rng(0).permutation(count) * 1e-4  # closer than the bounds tell
    points = stack * (sizes / oracles.norms(stack, p))[:, None, None]
    collection = Collection.of(SchattenSpace(p, (9, 9)), points)
    found = collection.rerank(np.zeros((1, 9, 9)), np.arange(count, dtype=np.int32)[None], k)
    assert found.rows[0].tolist() == np.argsort(sizes)[:k].tolist()


def test_a_bound_that_seldom_rejects_loses_no_neighbour():
    points = gaussian(300, 1, 1) ** 2 * matrices_of("symmetric", 300, 5, 5)
    sizes = oracles.norms(points, 1)
    radius = np.quantile(sizes, 0.9)
    np.testing.assert_allclose(norms(points, 1, radius), np.where(sizes > radius, np.inf, sizes))
