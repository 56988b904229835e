import copy
import json
from pathlib import Path

import msgpack
import numpy as np
import pytest
from support import oracles
from support.samples import gaussian, matrices_of

import nnsembed
from nnsembed import DataError, NnsembedError
from nnsembed.index.document import FORMAT, VERSION
from nnsembed.storage.container import read_document, write_document
from nnsembed.storage.encoding import encode

COUNT = 400
KINDS = {
    "boxes": (
        "boxes",
        gaussian(COUNT, 3).astype(np.float32),
        {"p": 3, "radius": 0.02, "weights": [1, 2, 3], "column_names": list("xyz")},
    ),
    "forest": ("forest", gaussian(COUNT, 3), {"p": 3}),
    "ivf": ("ivf", gaussian(COUNT, 3), {"p": 3}),
    "regions": (
        "scan",
        gaussian(COUNT, 3) + 1e9 * (np.arange(COUNT)[:, None] % 3),
        {"p": 4, "radius": 0.01},
    ),
    "graph": (
        "graph",
        gaussian(COUNT, 3) * np.geomspace(1e-3, 1e3, COUNT)[:, None],
        {"p": 1.5, "calibrate": gaussian(20, 3, seed=1)},
    ),
    "near matrices": (
        "scan",
        matrices_of("hermitian", COUNT, 2, 2),
        {"norm": "schatten", "p": 1, "radius": 0.01},
    ),
    "l1 hash": ("scan", gaussian(COUNT, 3), {"p": 1.5, "radius": 0.02, "hash": "l1"}),
    "matrices": (
        "graph",
        matrices_of("hermitian", COUNT, 2, 2),
        {"norm": "schatten", "p": 1},
    ),
}
ROWS = {"points", "ids", "labels", "queries"}
ODD_SCALARS = (None, -1, 0, 2**31, 2**63 - 1, 1e-300, 1e300, np.inf, np.nan, "text", [], {}, [[1]])


GOLDEN = Path(__file__).parents[1] / "golden"
# The planner gives these codes only to more points, so they are taken from small golden files.
CODES = ["groups", "steps", "powers"]


@pytest.fixture(scope="module", params=[*KINDS, *CODES])
def saved(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "index.msgpack"
    if request.param in CODES:
        (index := nnsembed.load(GOLDEN / f"index-v2-{request.param}.msgpack")).save(path)
        return index, path, index.points(index.ids[:4]) * 1.001
    method, points, options = KINDS[request.param]
    index = nnsembed.build(points, method=method, labels=range(COUNT), **options)
    assert "radius" not in options or index.info()["guarantee"]["method"] == "forest"
    index.save(path)
    return index, path, points[:4] * 1.001


def test_a_loaded_index_is_the_one_that_was_saved(saved, tmp_path):
    index, path, queries = saved
    loaded = nnsembed.load(path)
    for how in ({}, {"effort": 3}, {"exact": True}, {"near": bool(index.info()["guarantee"])}):
        oracles.assert_same(loaded.query(queries, **how), index.query(queries, **how))
    assert (loaded.labels, loaded.column_names) == (index.labels, index.column_names)
    assert json.loads(json.dumps(loaded.info(), allow_nan=False)) == index.info()
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == path.read_bytes()


def test_plain_msgpack_finds_everything_under_plain_names(tmp_path):
    points = gaussian(51, 3).astype(">f4")
    nnsembed.build(points, p=4).save(tmp_path / "index")
    document = msgpack.unpackb((tmp_path / "index").read_bytes())

    def array(field):
        (chunk,) = field["chunks"]
        return np.frombuffer(chunk["data"], field["dtype"]).reshape(field["shape"])

    assert (document["format"], document["norm"]["p"]) == ("nnsembed-index", 4)
    np.testing.assert_array_equal(array(document["segments"][0]["points"]), points)
    np.testing.assert_array_equal(array(document["embedding"]["shift"]), np.median(points, axis=0))
    assert len(array(document["hash"]["directions"])) == 3
    assert sorted(array(document["forest"]["members"])[0]) == list(range(51))


def test_an_index_may_be_saved_over_the_file_it_is_mapped_from(tmp_path):
    nnsembed.build([[0], [1]]).save(tmp_path / "index")
    reader, writer = nnsembed.load(tmp_path / "index"), nnsembed.load(tmp_path / "index")
    writer.add([5])
    writer.save(tmp_path / "index")
    assert reader.query([5], 1).ids.item() == 1
    assert nnsembed.load(tmp_path / "index").query([5], 1).ids.item() == 2


def fields(node, trail=()):
    """The way to every value of a document. One item stands for a whole list."""
    keys = node if isinstance(node, dict) else range(len(node[:1]) if type(node) is list else 0)
    for key in keys:
        yield (*trail, key)
        yield from fields(node[key], (*trail, key))


def odd_arrays(array, rng):
    yield from (array[:0], array[..., :0], array[..., 1:], array[None], None)
    if not array.size:
        return
    if array.dtype.kind in "iu":
        limits = np.iinfo(array.dtype)
        values = [
            limits.min,
            limits.max,
            0,
            min(limits.max, array.max() + np.int64(1)),
            ~array.max(),
        ]
    else:
        values = [np.nan, np.inf, -np.finfo(array.dtype).max, 0]
    for value in values:
        yield np.full_like(array, value)
        yield np.where(rng.random(array.shape) < 0.2, array.dtype.type(value), array)
    yield rng.permutation(array.ravel()).reshape(array.shape)


def mutants(document, rng, skipped):
    """The document with one field spoilt, in a few ways for each array and one for the rest."""
    for trail in fields(document):
        if skipped & set(trail):
            continue
        mutant = parent = copy.deepcopy(document)
        for key in trail[:-1]:
            parent = parent[key]
        value = parent[trail[-1]]
        is_array = isinstance(value, np.ndarray)
        choices = list(odd_arrays(value, rng)) if is_array else ODD_SCALARS
        for choice in rng.permutation(len(choices))[: 3 if is_array else 1]:
            parent[trail[-1]] = choices[choice]
            yield (*trail, f"change {choice}"), mutant, is_array


def uses(queries, updates):
    yield lambda index: (json.dumps(index.info()), index.labels, repr(index))
    for how in ({}, {"effort": 3}, {"near": True}, {"within": 1}, {"allow": range(0, COUNT, 2)}):
        yield lambda index, how=how: index.query(queries, threads=1, **how)
    if "purge" in updates:
        yield lambda index: copy.copy(removed_from(copy.copy(index)))
    if "merge" in updates:
        yield lambda index: index.add(queries, labels=index.labels and range(4), threads=1)


def removed_from(index):
    index.remove([2, 3], by="ids", threads=1)
    return index


def other_errors(path, queries, updates):
    """What loading and using a file raises, apart from the package's own errors."""
    try:
        index = nnsembed.load(path)
    except DataError:
        return
    for use in uses(queries, updates):
        try:
            use(index)
        except NnsembedError:
            continue
        except Exception as error:
            yield repr(error)


def faults_of_mutants(path, queries, mutant_path, skipped=frozenset(), updates_too=True):
    document = read_document(path, {FORMAT: VERSION})
    version = document.pop("version")
    del document["format"]
    for trail, mutant, is_array in mutants(document, np.random.default_rng(0), skipped):
        mutant_path.unlink(missing_ok=True)
        mutant_path.write_bytes(b"".join(encode(FORMAT, version, mutant)))
        # Updates are slow, and what they alone follow is the ids and offsets in arrays. A purge
        # grows the guaranteed forest anew, and a merge reads nothing but the rows.
        updates = set()
        if updates_too and is_array and not {"near", "structure"} & set(trail):
            updates = {"purge", "merge"} if ROWS & set(trail) else {"purge"}
        yield from ((trail, error) for error in other_errors(mutant_path, queries, updates))


@pytest.mark.filterwarnings("ignore")
def test_spoilt_fields_under_sound_checksums_give_answers_or_a_refusal(saved, tmp_path):
    index, path, queries = saved
    # What every kind of file has alike is spoilt in one of them.
    skipped = (
        set() if index.info()["method"] == "boxes" else {"ids", "labels", "distances", "guarantee"}
    )
    # An update grows the guaranteed forest from the points alone, so one kind shows that too.
    updates_too = not (skipped and index.info()["guarantee"])
    assert not list(faults_of_mutants(path, queries, tmp_path / "mutant", skipped, updates_too))


@pytest.mark.filterwarnings("ignore")
def test_the_same_holds_for_a_file_that_is_migrated(tmp_path):
    path = GOLDEN / "index-v1-bytes.msgpack"
    assert not list(faults_of_mutants(path, gaussian(4, 3), tmp_path / "mutant"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["sparse", "riemann"])
def test_the_same_holds_for_sparse_rows_and_transforms(tmp_path, name):
    path = GOLDEN / f"index-v2-{name}.msgpack"
    queries = nnsembed.load(path).points([0, 2])
    queries = queries.toarray() if name == "sparse" else queries
    assert not list(faults_of_mutants(path, queries, tmp_path / "mutant"))


@pytest.mark.parametrize(
    "change",
    [
        lambda document: document.update(features=["holograms"]),
        lambda document: document["segments"][0]["methods"].update(holograms={}),
    ],
)
def test_a_file_with_a_later_feature_or_method_is_newer_and_not_malformed(tmp_path, change):
    nnsembed.build([[0], [1]]).save(tmp_path / "index")
    document = read_document(tmp_path / "index", {FORMAT: VERSION})
    del document["format"], document["version"]
    change(document)
    write_document(tmp_path / "later", FORMAT, VERSION, document)
    with pytest.raises(DataError, match=r"later comes from a newer nnsembed .*holograms"):
        nnsembed.load(tmp_path / "later")
