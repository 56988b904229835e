"""The router, the residual codes and the scan by list, against plain NumPy."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support.samples import gaussian

from nnsembed.arrays import NONE
from nnsembed.methods.ivf.lists import Lists
from nnsembed.methods.ivf.quantizer import MEMBERS_PER_ANCHOR
from nnsembed.model.router import Grid
from nnsembed.model.router_training import Geometry
from nnsembed.spaces import LpSpace
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates

COUNT, LISTS = 2000, 25


def correlated(count, width, seed=0):
    return (gaussian(count, 6, seed=seed) @ gaussian(6, width, seed=9)).astype(np.float32)


def fitted(width, p=2):
    collection = Collection.of(LpSpace(p, width), correlated(COUNT, width))
    coordinates = Coordinates.fit(collection.space, collection.sample())
    geometry = Geometry(coordinates, Grid(*coordinates.standardising(collection.sample()), 2))
    router = geometry.router(collection, LISTS, np.random.default_rng(0), 1)
    return collection, Lists.build(coordinates, router, collection, 1)


def standardised(lists, points):
    return (points - lists.quantizer.router.grid.shift) * lists.quantizer.router.grid.scales


def in_subspaces(lists, points):
    columns = lists.quantizer.codebook.columns
    return standardised(lists, points)[:, columns] * (columns >= 0)


def stored(lists):
    """Return each vertex's list, and its cell in each subspace."""
    pairs = lists.codes.reshape(len(lists.members), -1, 64).transpose(0, 2, 1)
    cells = np.stack([pairs & 15, pairs >> 4], axis=-1).reshape(*lists.members.shape, -1)
    order = lists.members[lists.members != NONE].argsort()
    return np.arange(len(lists.sizes)).repeat(lists.sizes)[order], cells[lists.members >= 0][order]


def leaves_of(router):
    return router.leaves + router.branches.repeat(np.diff(router.starts), axis=0)


@pytest.mark.parametrize("exponent", [2, 3, 4])
@pytest.mark.parametrize("dtype", [np.uint8, np.float32, np.float64])
def test_an_image_is_the_papers_shifted_mazur_map(exponent, dtype):
    points = (100 + 20 * gaussian(300, 37)).astype(dtype)
    grid = Grid(np.median(points, axis=0).astype(float), np.linspace(0.01, 0.1, 37), exponent)
    gaps = (points - grid.shift) * grid.scales
    lengths = np.linalg.norm(gaps, exponent, axis=1, keepdims=True)
    expected = lengths * np.sign(gaps) * np.abs(gaps / lengths) ** (exponent / 2)
    np.testing.assert_allclose(grid.images(points), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("width", [5, 37, 128])
def test_a_point_goes_to_the_nearest_leaf_under_its_two_nearest_branches(width):
    collection, lists = fitted(width)
    router, images = lists.quantizer.router, standardised(lists, collection.points)
    squares = cdist(images, leaves_of(router), "sqeuclidean")
    np.testing.assert_allclose(router.leaf_distances(collection.points), squares, 1e-3, 1e-3)
    ranks = cdist(images, router.branches).argsort().argsort()
    squares[ranks.repeat(np.diff(router.starts), axis=1) >= 2] = np.inf
    assert (stored(lists)[0] == squares.argmin(axis=1)).mean() > 0.998


@pytest.mark.parametrize("width", [5, 37, 300])
def test_each_residual_gets_its_nearest_cells(width):
    collection, lists = fitted(width)
    (owners, cells), values = stored(lists), in_subspaces(lists, collection.points)
    means = np.array([values[owners == each].mean(axis=0) for each in np.unique(owners)])
    anchors = lists.quantizer.anchors.reshape(-1, *values.shape[1:])
    gaps = np.sqrt(np.square(anchors[lists.sizes > 0] - means).mean(axis=(1, 2)))
    is_whole = lists.sizes[lists.sizes > 0] <= MEMBERS_PER_ANCHOR
    assert gaps[is_whole].max() < 1e-3
    assert (gaps < lists.quantizer.scales[lists.sizes > 0] / 4).all()
    residuals = (values - anchors[owners]) / lists.quantizer.scales[owners, None, None]
    squares = np.square(residuals[:200, ..., None] - lists.quantizer.codebook.centres).sum(axis=2)
    chosen = np.take_along_axis(squares, cells[:200, :, None], axis=2)[..., 0]
    np.testing.assert_allclose(chosen, squares.min(axis=2), 1e-3, 1e-4)


@pytest.mark.parametrize(("width", "p", "power"), [(5, 1, 1), (37, 2, 2), (300, 4, 3), (37, 8, 4)])
@pytest.mark.parametrize("share", [1, 0.2])
def test_the_scan_finds_the_lowest_estimates_among_the_allowed(width, p, power, share):
    collection, lists = fitted(width, p)
    (owners, cells), queries = stored(lists), correlated(21, width, seed=1)
    residuals = lists.quantizer.codebook.centres[np.arange(cells.shape[1]), :, cells].reshape(
        COUNT, -1
    )
    decoded = lists.quantizer.anchors[owners] + lists.quantizer.scales[owners, None] * residuals
    estimates = cdist(in_subspaces(lists, queries).reshape(21, -1), decoded, "minkowski", p=power)
    allowed = np.random.default_rng(0).random(COUNT) < share
    estimates[:, ~allowed] = np.inf
    ranked = lists.rank(queries, 10 * LISTS, 40, lists.bitmaps.of(collection, allowed))
    assert (ranked.members == COUNT).all()
    assert (ranked.allowed == allowed.sum()).all()
    for own, found in zip(estimates, ranked.vertices, strict=True):
        assert len(set(found) - {NONE}) == 40
        assert own[found].mean() <= 1.1 * np.sort(own)[:40].mean()


def test_a_query_takes_its_nearest_lists_whatever_its_batch():
    _, lists = fitted(37)
    queries, owners = correlated(50, 37, seed=1), stored(lists)[0]
    ranked = lists.rank(queries, 3, COUNT)
    assert 2 <= np.median(ranked.lists) <= 5
    nearest = cdist(standardised(lists, queries), leaves_of(lists.quantizer.router)).argsort()
    for at, (found, count) in enumerate(zip(ranked.vertices, ranked.lists, strict=True)):
        assert set(found) - {NONE} == set(np.flatnonzero(np.isin(owners, nearest[at, :count])))
    alone = [lists.rank(query[None], 3, 20).vertices[0] for query in queries]
    np.testing.assert_array_equal(alone, lists.rank(queries, 3, 20).vertices)
