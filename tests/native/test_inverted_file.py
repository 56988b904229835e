"""The inverted file's kernels against plain NumPy."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support.samples import gaussian

from nnsembed.arrays import NONE, padded
from nnsembed.methods.graph.inverted_file import nearest_cells, squared_distances
from nnsembed.methods.graph.inverted_file_fitting import fit_inverted_file, unpacked


def packed(nibbles):
    half = padded(-(-nibbles.shape[1] // 2), np.uint8)
    wide = np.pad(nibbles.astype(np.uint8), ((0, 0), (0, 2 * half - nibbles.shape[1])))
    return (wide[:, :half] | wide[:, half:] << 4).view(np.uint16)


def clustered(count, dimension, seed=0):
    values = 7.5 + gaussian(count, 6, seed=seed) @ gaussian(6, dimension, seed=9)
    return packed(np.rint(values).clip(0, 15))


def fitted(codes):
    """Lists around the first few points. Their numbers leave gaps, as a router's empty lists do."""
    values = unpacked(codes)
    return fit_inverted_file(codes, 2 * cdist(values, values[: len(codes) // 240]).argmin(1), 1)


@pytest.fixture(params=[70, 200, 500])
def case(request):
    codes = clustered(3000, request.param)
    return codes, fitted(codes), clustered(37, request.param, seed=1)


def no_levels(queries):
    return np.zeros(len(queries), np.uint8)


@pytest.mark.parametrize("dimension", [65, 128, 4096])
@pytest.mark.parametrize("count", [1, 64, 77])
def test_distances_to_the_centres_are_exact(dimension, count):
    nibbles = np.random.default_rng(0).integers(0, 16, (count + 5, dimension))
    nibbles[[0, -1]], nibbles[-2] = 15, 0
    found = squared_distances(packed(nibbles[count:]), packed(nibbles[:count]))
    np.testing.assert_array_equal(found, cdist(nibbles[count:], nibbles[:count], "sqeuclidean"))


def test_each_subspace_gets_its_nearest_cell(case):
    codes, file, _ = case
    columns, centres = file.codebook
    squares = np.square(unpacked(codes[:200])[:, columns, None] - centres).sum(axis=2)
    chosen = np.take_along_axis(
        squares, nearest_cells(file.codebook, codes[:200])[..., None], axis=2
    )
    np.testing.assert_allclose(chosen[..., 0], squares.min(axis=2), rtol=1e-4)


def test_a_query_takes_its_nearest_lists_and_more_if_it_is_novel(case):
    _, file, queries = case
    chosen = file.chosen(queries, no_levels(queries), 3)
    squares = cdist(unpacked(queries), unpacked(file.centres))
    assert (np.where(chosen, squares, 0).max(1) < np.where(chosen, np.inf, squares).min(1)).all()
    assert 2 <= np.median(chosen.sum(axis=1)) <= 5
    novel = file.chosen(queries, no_levels(queries) + 2, 3)
    assert (novel >= chosen).all()
    assert novel.sum() > 1.5 * chosen.sum()


@pytest.mark.parametrize(
    ("lists", "count", "p"),
    [(1, 5, 2), (3, 40, 2), (1000, 300, 2), (1, 3000, 2), (3, 40, 0.5), (1000, 300, 8)],
)
def test_the_scan_finds_the_lowest_estimates_of_those_lists(case, lists, count, p):
    codes, file, queries = case
    file = file.under(p)
    columns, centres = file.codebook
    decoded = centres[np.arange(len(columns)), :, nearest_cells(file.codebook, codes)]
    asked = unpacked(queries)[:, columns].reshape(len(queries), -1)
    estimates = cdist(asked, decoded.reshape(len(codes), -1), "minkowski", p=file.power)
    estimates[~file.chosen(queries, no_levels(queries), lists)[:, file.assignments()]] = np.inf
    for own, found in zip(
        estimates, file.scan(queries, no_levels(queries), lists, count), strict=True
    ):
        found = found[found != NONE]
        assert len(set(found)) == len(found) == min(count, np.isfinite(own).sum())
        assert own[found].mean() <= 1.1 * np.sort(own)[: len(found)].mean() < np.inf


@pytest.mark.parametrize("p", [0.5, 8])
def test_tables_for_p_find_more_of_its_neighbours_than_squares_do(p):
    nibbles = np.random.default_rng(0).exponential(3, (3100, 70)).clip(0, 15).round()
    codes, queries = packed(nibbles[100:]), packed(nibbles[:100])
    true = cdist(nibbles[:100], nibbles[100:], "minkowski", p=p).argsort()[:, :10, None]
    file = fitted(codes)
    plain, suited = (
        (each.scan(queries, no_levels(queries), 1000, 20)[:, None] == true).sum()
        for each in (file, file.under(p))
    )
    assert suited > 1.15 * plain


def test_a_bitmap_hides_members_and_the_lists_that_it_leaves_empty(case):
    codes, file, queries = case
    allowed = (file.assignments() % 4 == 1) & (np.arange(len(codes)) % 2 == 0)
    bits = allowed[file.members] & (file.members != NONE)
    bitmap = np.packbits(bits, axis=1, bitorder="little").view(np.uint64).ravel()
    nearby = file.scan(queries, no_levels(queries), 1, 5, bitmap)
    assert (nearby != NONE).all() and allowed[nearby].all()
    for found in file.scan(queries, no_levels(queries), 1000, len(codes), bitmap):
        np.testing.assert_array_equal(np.sort(found[found != NONE]), np.flatnonzero(allowed))


def test_no_query_s_entry_points_depend_on_the_others(case):
    _, file, queries = case
    together = file.scan(queries, no_levels(queries), 4, 20)
    alone = [file.scan(query[None], no_levels([query]), 4, 20)[0] for query in queries]
    np.testing.assert_array_equal(together, alone)


def test_equal_estimates_do_not_overflow_the_contenders():
    codes = packed(np.full((2000, 70), 3))
    found = fitted(codes).scan(codes[:5], np.zeros(5, np.uint8), 2, 7)
    assert all(len(set(row) - {NONE}) == 7 for row in found)
