import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import ortho_group
from support.embeddings import all_distances, norms, paper_formula, vectors

from nnsembed.embeddings.radial import radial_embedding
from nnsembed.errors import DataError, NnsembedWarning, UsageError


def mazur(p, q=2, **changes):
    """The classical map from the sphere of l_p to that of l_q, with its known constants."""
    return {
        "source_norm": lambda rows: norms(rows, p),
        "target_norm": lambda rows: norms(rows, q),
        "sphere_map": lambda rows: np.sign(rows) * np.abs(rows) ** (p / q),
        "alpha": min(1, p / q),
        "constant": 2 * p / q,
    } | changes


@pytest.mark.parametrize(("p", "q"), [(4, 2), (3, 1), (1, 2)])
@pytest.mark.parametrize("kind", ["heavy-tailed", "clustered"])
def test_the_mazur_map_extends_to_the_papers_formula_and_is_centred(kind, p, q):
    points = vectors(kind)
    embedding = radial_embedding(points, **mazur(p, q))
    images = embedding.transform(points)
    assert_allclose(images, paper_formula(points - embedding.shift, p, q))
    residual = np.linalg.norm(images.mean(axis=0), q) / np.sqrt(np.mean(norms(images, q) ** 2))
    assert embedding.residual == pytest.approx(residual)
    assert residual < 1e-3


@pytest.mark.parametrize("twist", [0, 1])
def test_a_map_that_turns_the_sphere_is_centred_with_bounded_distortion(twist):
    points, rotation = vectors("clustered"), -ortho_group.rvs(12, random_state=0)

    def sphere_map(rows):
        images = np.sign(rows) * rows**2
        plane = (images[:, 0] + 1j * images[:, 1]) * np.exp(1j * twist * images[:, 2])
        return np.column_stack([plane.real, plane.imag, images[:, 2:]]) @ rotation

    embedding = radial_embedding(points, **mazur(4, sphere_map=sphere_map))
    before, after = all_distances(points, 4), all_distances(embedding.transform(points), 2)
    assert embedding.residual < 1e-3
    assert embedding.stretch == 1 + 2 * 4
    assert (after <= embedding.stretch * before).all()
    assert np.linalg.norm(before) <= 1.42 * np.linalg.norm(after)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_users_functions_need_not_guard_against_overflow(scale):
    assert radial_embedding(vectors("clustered") * scale, **mazur(8)).residual < 1e-3


def test_the_shift_goes_to_zero():
    embedding = radial_embedding(np.ones((4, 3)), **mazur(4))
    assert_array_equal(embedding.transform(embedding.shift), np.zeros((1, 3)))
    assert embedding.residual == 0


def test_a_map_with_no_centre_warns():
    with pytest.warns(NnsembedWarning, match="residual"):
        embedding = radial_embedding(vectors("gaussian", 20), **mazur(4, sphere_map=np.square))
    assert embedding.residual > 0.1


@pytest.mark.parametrize(
    "changes",
    [
        {"alpha": 0},
        {"alpha": 1.5},
        {"constant": -1},
        {"sphere_map": lambda rows: 2 * rows},
        {"sphere_map": lambda rows: rows[:, :3]},
        {"source_norm": np.linalg.norm},
    ],
)
def test_a_wrong_ingredient_is_named(changes):
    with pytest.raises(UsageError, match=next(iter(changes))):
        radial_embedding(vectors("gaussian"), **mazur(4, **changes))


@pytest.mark.parametrize("points", [np.empty((0, 3)), [[1j, 0]], np.ones((2, 2, 2)), [[np.nan, 0]]])
def test_unusable_points_are_refused(points):
    with pytest.raises(DataError):
        radial_embedding(points, **mazur(4))


def test_points_of_another_width_are_refused():
    with pytest.raises(DataError, match="pass 12"):
        radial_embedding(vectors("gaussian"), **mazur(4)).transform(np.ones((2, 1)))
