"""Brute force in float64, sharing no code with the package."""

import numpy as np

TOLERANCE = 1e-5  # the promised relative accuracy of a distance


def widened(array):
    array = np.asarray(array)
    return array.astype(np.complex128 if np.iscomplexobj(array) else np.float64)


def lp_norms(vectors, p):
    """Along the last axis, and safe where `numpy.linalg.norm` would overflow."""
    sizes = np.abs(vectors)
    largest = sizes.max(axis=-1)
    if p == np.inf:
        return largest
    with np.errstate(under="ignore"):
        shares = sizes / np.where(largest > 0, largest, 1)[..., None]
        return largest * (shares**p).sum(axis=-1) ** (1 / p)


def norms(points, p):
    """l_p norms of (n, d) vectors, or Schatten-p norms of (n, a, b) matrices."""
    return lp_norms(points if points.ndim == 2 else np.linalg.svd(points, compute_uv=False), p)


def distance_table(queries, data, p):
    """From every query to every point: (m, n)."""
    queries, data = widened(queries), widened(data)
    if data.ndim > 2 or not (p in (1, 2, 3, 4, 8) and _is_moderate(queries) and _is_moderate(data)):
        return np.array([norms(data - query, p) for query in queries])
    # The same without a call of pow() for each gap, which most of the tests' time would go to.
    columns, sums = data.T.copy(), np.zeros((len(queries), len(data)))
    for query, total in zip(queries, sums, strict=True):
        gaps = np.abs(columns - query[:, None])
        total += (gaps * gaps * gaps if p == 3 else _squared(gaps, p)).sum(axis=0)
    return sums ** (1 / p)


def _squared(gaps, p):
    return gaps if p == 1 else _squared(np.square(gaps, out=gaps), p // 2)


def _is_moderate(values):
    """Whether the eighth power of any gap between such values is a normal number, or zero."""
    sizes = np.abs(values[values != 0])
    return not np.iscomplexobj(values) and (
        not sizes.size or 1e-15 < sizes.min() <= sizes.max() < 1e15
    )


def mazur_vectors(vectors, p, q):
    """sign(x) |x|^(p/q), rescaled to the l_p norm of x if p >= q."""
    if p < q:
        return np.sign(vectors) * np.abs(vectors) ** (p / q)
    lengths = lp_norms(vectors, p)[:, None]
    with np.errstate(under="ignore"):
        shares = np.abs(vectors) / np.where(lengths > 0, lengths, 1)
        return np.sign(vectors) * shares ** (p / q) * lengths


def mazur_matrices(matrices, p, q):
    left, spectra, right = np.linalg.svd(matrices, full_matrices=False)
    return (left * mazur_vectors(spectra, p, q)[:, None, :]) @ right


def recall(ids, table):
    """The share of `ids`, (m, k), no farther than the true k-th neighbour. Ties are all right."""
    k = ids.shape[1]
    radii = np.partition(table, k - 1, axis=1)[:, k - 1, None]
    close = np.take_along_axis(table, ids, axis=1) <= radii + 1e-9 * np.abs(radii)
    return (close & (ids >= 0)).mean()


def least(table, k):
    """Each row's k least distances, in order, and padded with inf."""
    padded = np.pad(table, ((0, 0), (0, k + 1)), constant_values=np.inf)
    padded.partition(k, axis=1)
    return np.sort(padded[:, :k])


def assert_honest(found, table):
    """Distinct points at their true distances, nearest first, ties by id, padding last."""
    real = found.ids >= 0
    true = np.where(real, np.take_along_axis(table, found.ids, axis=1), np.inf)
    np.testing.assert_allclose(found.distances, true, rtol=TOLERANCE)
    assert np.isfinite(true[real]).all()
    for ids, distances, kept in zip(found.ids, found.distances, real, strict=True):
        pairs = list(zip(distances[kept].tolist(), ids[kept].tolist(), strict=True))
        assert pairs == sorted(set(pairs))
        assert kept[: len(pairs)].all()


def assert_exact(found, table, tolerance=TOLERANCE):
    """The true nearest points. `table` holds inf for any that may not be returned."""
    assert_honest(found, table)
    np.testing.assert_allclose(found.distances, least(table, found.ids.shape[1]), rtol=tolerance)


def assert_same(found, expected):
    np.testing.assert_array_equal(found.ids, expected.ids)
    np.testing.assert_array_equal(found.distances, expected.distances)
