"""Points for each named metric, and their distances as scikit-learn and SciPy give them."""

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import cosine_distances, haversine_distances
from support.samples import gaussian

MAPPED = [
    "cosine",
    "correlation",
    "mahalanobis",
    "haversine",
    "inner-product",
    "sqeuclidean",
    "seuclidean",
]
NAMES = ["euclidean", "manhattan", "chebyshev", *MAPPED]


def points_for(metric, count, width=6, seed=0):
    """They are off centre, with correlated columns and lengths that differ."""
    rng = np.random.default_rng(seed)
    if metric == "haversine":
        return rng.uniform(-1, 1, (count, 2)) * [np.pi / 2, np.pi]
    mixed = gaussian(count, width, seed=seed) @ gaussian(width, width, seed=99) + 0.5
    return mixed * rng.lognormal(0, 0.3, (count, 1))


def distance_table(metric, queries, points, fitted_to=None):
    """Mahalanobis and seuclidean take their spread from `fitted_to`, or else from the points."""
    queries, points = np.asarray(queries, float), np.asarray(points, float)
    data = points if fitted_to is None else fitted_to
    match metric:
        case "inner-product":
            return -queries @ points.T
        case "cosine":
            return cosine_distances(queries, points)
        case "haversine":
            return haversine_distances(queries, points)
        case "mahalanobis":
            return cdist(queries, points, metric, VI=np.linalg.inv(np.cov(data.T)))
        case "seuclidean":
            return cdist(queries, points, metric, V=data.var(axis=0, ddof=1))
    return cdist(queries, points, "cityblock" if metric == "manhattan" else metric)
