from pathlib import Path

import msgpack
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.embeddings import matrices, paper_formula, vectors

from nnsembed.embeddings.embedding import fit_embedding, load_embedding
from nnsembed.errors import DataError
from nnsembed.storage.container import read_document, write_document

pytestmark = pytest.mark.filterwarnings("ignore::nnsembed.errors.NnsembedWarning")

GOLDEN = Path(__file__).parents[1] / "golden" / "map-v1.msgpack"


@pytest.mark.parametrize(
    ("points", "options"),
    [
        (vectors("gaussian"), {"p": np.inf, "q": 1, "weights": np.arange(12)}),
        (vectors("gaussian", 50, 400), {"p": 1.5, "weak": True}),
        (vectors("heavy-tailed"), {"p": np.inf, "weak": True}),
        (matrices("hermitian"), {"norm": "schatten", "p": 3}),
        (matrices("wide"), {"norm": "schatten", "p": 1, "weak": True}),
    ],
)
def test_a_saved_map_embeds_as_before(tmp_path, points, options):
    fitted = fit_embedding(points, **options)
    fitted.save(tmp_path / "map")
    loaded = load_embedding(tmp_path / "map")
    assert_array_equal(loaded.transform(points + 1), fitted.transform(points + 1))
    assert loaded.report(points[:20]) == fitted.report(points[:20])
    assert (loaded.kind, loaded.residual) == (fitted.kind, fitted.residual)
    assert msgpack.unpackb((tmp_path / "map").read_bytes())["format"] == "nnsembed-map"


def test_a_map_of_version_1_still_loads():
    embedding, points = load_embedding(GOLDEN), vectors("gaussian", 5, 3)
    expected = paper_formula((points - [1, 5, -2]) * [1, 2, 1], 4, 2)
    assert_allclose(embedding.transform(points), expected, rtol=1e-6)
    assert embedding.column_names == ["x", "y", "z"]


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("kind", "other"),
        ("column_names", ["x"]),
        ("q", 9),
        ("exponent", 1),
        ("exponent", np.nan),
        ("shift", np.zeros(2)),
        ("shift", np.full(3, np.inf)),
        ("shift", np.zeros(3, complex)),
        ("shift", None),
    ],
)
def test_a_senseless_field_is_blamed_on_the_file(tmp_path, field, value):
    body = read_document(GOLDEN, {"nnsembed-map": 1})
    del body["format"], body["version"]
    (body if field in body else body["embedding"])[field] = value
    write_document(tmp_path / "bad", "nnsembed-map", 1, body)
    with pytest.raises(DataError, match="bad is malformed"):
        load_embedding(tmp_path / "bad")
