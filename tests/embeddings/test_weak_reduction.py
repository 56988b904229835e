import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import squareform
from support.embeddings import all_distances, matrices, norms, vectors, weak_l1

from nnsembed.embeddings.embedding import fit_embedding

pytestmark = pytest.mark.filterwarnings("ignore::nnsembed.errors.NnsembedWarning")


def centre_and_radius(points, p):
    radii = np.sort(squareform(all_distances(points, p)))[:, len(points) // 2]
    return points[radii.argmin()], radii.min()


def shell_with_strays(count=150):
    """Distances so concentrated that the distance to one point says little."""
    points = vectors("gaussian", count, 400)
    points[:3] *= 3.2
    return points


@pytest.mark.parametrize("p", [1, 4, np.inf])
@pytest.mark.parametrize("norm", ["lp", "schatten"])
def test_a_heavy_tail_embeds_by_the_distance_to_the_central_point(norm, p):
    points = vectors("heavy-tailed", 80) if norm == "lp" else matrices("hermitian")
    embedding = fit_embedding(points, norm=norm, p=p, weak=True)
    centre, _ = centre_and_radius(points, p)
    assert embedding.kind == "distance"
    assert_allclose(embedding.transform(points).T, [norms(points - centre, p) ** min(1, p / 2)])


def test_concentrated_points_are_fitted_by_their_core():
    points = shell_with_strays()
    embedding = fit_embedding(points, p=4, weak=True)
    centre, radius = centre_and_radius(points, 4)
    core = points[norms(points - centre, 4) <= 2 * radius]
    assert (embedding.kind, len(core)) == ("core", 147)
    assert_array_equal(embedding.shift, np.median(core, axis=0))


def test_a_sample_finds_the_same_core():
    points = shell_with_strays(1000)
    embedding = fit_embedding(points, p=4, weak=True)
    assert_array_equal(embedding.shift, np.median(points[3:], axis=0))


@pytest.mark.parametrize(("p", "q"), [(1, 2), (4, 1), (8, 2)])
@pytest.mark.parametrize("kind", ["gaussian", "heavy-tailed", "clustered", "sparse", "shell"])
def test_the_weak_distortion_is_bounded(kind, p, q):
    points = shell_with_strays(70) if kind == "shell" else vectors(kind, 70)
    embedding = fit_embedding(points, p=p, q=q, weak=True)
    before = all_distances(points, p) ** embedding.snowflake
    after = all_distances(embedding.transform(points), q)
    assert (after <= embedding.stretch * before * (1 + 1e-6)).all()
    assert embedding.stretch * weak_l1(before) / weak_l1(after) <= 20


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize(("p", "q"), [(1, 2), (4, 1), (np.inf, 2)])
def test_a_report_on_few_points_is_exact(p, q, weak):
    points = vectors("clustered", 70)
    embedding = fit_embedding(points, p=p, q=q, weak=weak)
    before = all_distances(points, p) ** embedding.snowflake
    after = all_distances(embedding.transform(points), q)
    average = np.linalg.norm(before, q) / np.linalg.norm(after, q)
    report = embedding.report(points)
    assert (report.sampled, report.pairs) == (False, len(before))
    assert_allclose(
        [report.largest_stretch, report.average_distortion, report.weak_distortion],
        [
            (after / before).max(),
            embedding.stretch * average,
            embedding.stretch * weak_l1(before) / weak_l1(after),
        ],
        rtol=1e-4,
    )


def test_a_report_counts_every_pair_across_blocks():
    points = vectors("gaussian", 70, 5000)
    report = fit_embedding(points).report(points, threads=2)
    assert (report.sampled, report.pairs) == (False, 70 * 69 // 2)


def test_a_sampled_report_sees_a_single_outlier():
    points = vectors("gaussian", 2000, 4)
    points[77] = 1e6
    embedding = fit_embedding(points, p=np.inf)
    after = all_distances(embedding.transform(points), 2)
    average = np.linalg.norm(all_distances(points, np.inf)) / np.linalg.norm(after)
    report = embedding.report(points)
    assert report.sampled
    assert "sampled" in str(report)
    assert report.average_distortion == pytest.approx(embedding.stretch * average, rel=0.01)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_a_report_ignores_the_scale(scale):
    points = vectors("gaussian")
    plain, scaled = (fit_embedding(x, p=4).report(x) for x in (points, points * scale))
    assert scaled.average_distortion == pytest.approx(plain.average_distortion, rel=1e-4)
    assert scaled.weak_distortion == pytest.approx(plain.weak_distortion, rel=1e-4)


@pytest.mark.parametrize("p", [1, 2, 4, 16, 64])
@pytest.mark.parametrize("count", [150, 200])
def test_into_l1_the_weak_distortion_of_the_core_is_linear_in_p(p, count):
    """The paper's theorem rests on the median lying near the points, which bounds the images."""
    points = 3 * np.eye(count) + vectors("gaussian", count, count) / count
    points[:2] *= 3.2
    embedding = fit_embedding(points, p=p, q=1, weak=True)
    before, after = all_distances(points, p), all_distances(embedding.transform(points), 1)
    assert embedding.kind == "core"
    assert embedding.stretch * weak_l1(before) / weak_l1(after) <= 2 * p
    centre, radius = centre_and_radius(points, p)
    core = points[norms(points - centre, p) <= 2 * radius]
    reach = (1 + 2 ** (1 / p)) * norms(core - core.mean(axis=0), p).max()
    assert norms(embedding.transform(core), 1).max() <= reach
