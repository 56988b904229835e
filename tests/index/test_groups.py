"""Searching within a group, outside it, for one point of each, and beyond a gap."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse
from support import oracles
from support.rules import recall_of, ruled
from support.samples import definite_matrices, gaussian, matrices_of, sparse_rows

import nnsembed
from nnsembed import DataError, UsageError
from nnsembed.methods import choosable

pytestmark = pytest.mark.filterwarnings("error")

COUNT, ASKED, P = 4400, 240, 3
POINTS, QUERIES = np.split(gaussian(COUNT + ASKED, 6).astype("f4"), [COUNT])
POINTS[100:140] = POINTS[:40]  # Copies share a vertex, but not a group.
TABLE = oracles.distance_table(QUERIES, POINTS, P)
RULES = {
    "same": {"group": "same"},
    "other": {"group": "other"},
    "one": {"one_per_group": True},
    "one other": {"group": "other", "one_per_group": True},
}


def grouped(points, seed):
    """Two large regions, many small ones, and in the rest of the space random groups."""
    cells = 10 + (np.floor(points[:, 1:4]) + 5) @ [1, 10, 100]
    random = 2000 + np.random.default_rng(seed).integers(200, size=len(points)) ** 2 // 400
    side = points[:, 0]
    return np.select([side < -0.8, side < -0.3, side < 0.4], [0, 1, cells], random).astype(int)


GROUPS, OWN = grouped(POINTS, 0), grouped(QUERIES, 1)
OWN[:3] = -7  # No point is in that one.


def asked(rule, keyword="groups", own=OWN):
    return rule | ({keyword: own} if "group" in rule else {})


def assert_ruled(found, table, groups, own, rule, recall=1.0):
    """An approximate answer may give another point of a group than its best."""
    oracles.assert_honest(found, ruled(table, groups, own, **rule | {"one_per_group": False}))
    if rule.get("one_per_group"):
        assert all(len({*groups[ids[ids >= 0]]}) == (ids >= 0).sum() for ids in found.ids)
    assert recall_of(found, ruled(table, groups, own, **rule)) >= recall


@pytest.fixture(scope="module", params=[*choosable(), "segments", "shards", "shared shards"])
def index(request, tmp_path_factory):
    options, folder = (
        {"p": P, "groups": GROUPS, "method": request.param},
        tmp_path_factory.mktemp("in"),
    )
    if request.param == "segments":
        index = nnsembed.build(
            POINTS[:4100], **options | {"groups": GROUPS[:4100], "method": "graph"}
        )
        index.add(POINTS[4100:], groups=GROUPS[4100:])
        return index
    if "shards" in request.param:
        options["method"] = "ivf" if "shared" in request.param else "auto"
        return nnsembed.build(POINTS, shards=3, output=folder / "index", **options)
    nnsembed.build(POINTS, **options).save(folder / "index")
    return nnsembed.load(folder / "index")


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_each_rule_holds_for_each_request(index, rule):
    options, facts = asked(rule), (GROUPS, OWN, rule)
    assert_ruled(index.query(QUERIES, **options), TABLE, *facts, 0.93)
    assert_ruled(index.query(QUERIES, 25, exact=True, **options), TABLE, *facts)
    proved, true = index.query(QUERIES, c=1.2, **options), ruled(TABLE, GROUPS, OWN, **rule)
    assert_ruled(proved, TABLE, *facts, 0)
    assert (proved.distances <= 1.2 * oracles.least(true, 10) * (1 + 1e-6)).all()
    allowed = np.arange(COUNT) % 3 > 0
    table = np.where((TABLE <= 1) & allowed, TABLE, np.inf)
    for k in 4, None:
        found = index.query(QUERIES, k, within=1, allow=allowed, **options)
        assert_ruled(found, table, *facts, 0.93)


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_one_query_a_call_keeps_its_rule(index, rule):
    for row in range(0, ASKED, 40):
        found = index.query(QUERIES[row], **asked(rule, own=OWN[row]))
        true = ruled(TABLE[row : row + 1], GROUPS, OWN[row : row + 1], group=rule.get("group"))
        oracles.assert_honest(found, true)
        assert (found.ids >= 0).sum() == min(10, np.isfinite(true).sum())


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
@pytest.mark.parametrize("method", ["auto", "ivf"])
def test_one_step_jobs_keep_the_rules(rule, method):
    options = asked(rule, "query_groups") | {"p": P, "groups": GROUPS, "method": method}
    assert_ruled(nnsembed.nearest(POINTS, QUERIES, **options), TABLE, GROUPS, OWN, rule, 0.93)


@pytest.fixture(scope="module")
def own_table():
    return oracles.distance_table(POINTS[:300], POINTS, P)


@pytest.mark.parametrize("rule", [{"gap": 120}, RULES["same"] | {"gap": 3}, RULES["one"]], ids=str)
def test_the_points_themselves_keep_the_rules(index, own_table, rule):
    graph = index.neighbour_graph(5, **rule)
    first = nnsembed.Neighbours(graph.ids[:300], graph.distances[:300], None)
    assert_ruled(first, own_table, GROUPS, GROUPS[:300], {"gap": 0} | rule, 0.92)


def test_a_gap_counts_ids_and_not_rows():
    index = nnsembed.build(np.arange(30.0)[:, None])
    index.remove([11, 12, 13])
    for each in index, pickle.loads(pickle.dumps(index)):
        assert each.neighbour_graph(3, gap=3).ids[10].tolist() == [6, 14, 5]
    assert (index.neighbour_graph(1, gap=2**63 - 1).ids == -1).all()


def riemann_table(queries, points):
    return np.array(
        [[np.linalg.norm(np.log(linalg.eigvalsh(a, b))) for b in points] for a in queries]
    )


@pytest.mark.parametrize("kind", ["schatten", "riemann", "sparse"])
@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_matrices_and_sparse_rows_keep_the_rules(kind, rule):
    every = {
        "schatten": matrices_of("square", 320, 4, 4),
        "riemann": definite_matrices(320, 3),
        "sparse": sparse_rows(320, 200),
    }[kind]
    (points, queries), (groups, own) = (
        np.split(each, [300]) for each in (every, np.arange(320) % 17)
    )
    table = (
        riemann_table(queries, points)
        if kind == "riemann"
        else oracles.distance_table(queries, points, 2)
    )
    form, norm = (sparse.csr_array, "lp") if kind == "sparse" else (np.asarray, kind)
    index, options = nnsembed.build(form(points), norm=norm, groups=groups), asked(rule, own=own)
    assert_ruled(index.query(form(queries), exact=True, **options), table, groups, own, rule)
    radius = np.median(table) * 0.9
    pairs = index.pairs(form(queries), within=radius, exact=True, **options)
    true = np.nonzero(ruled(table, groups, own, **rule) <= radius)
    assert sorted(zip(pairs.queries, pairs.ids, strict=True)) == list(zip(*true, strict=True))


@pytest.mark.parametrize("method", ["scan", "boxes", "graph"])
def test_one_per_group_looks_past_many_near_copies(method):
    points = POINTS[200:420].repeat(20, axis=0) + 1e-3 * gaussian(COUNT, 6, seed=3)
    groups, rule = np.arange(COUNT) // 20, RULES["one"]
    found = nnsembed.build(points, groups=groups, method=method).query(QUERIES, **rule)
    assert_ruled(found, oracles.distance_table(QUERIES, points, 2), groups, OWN, rule, 0.93)


def test_groups_follow_their_points_through_updates(tmp_path):
    index = nnsembed.build(POINTS[:300], p=P, groups=GROUPS[:300])
    index.add(POINTS[300:900], groups=GROUPS[300:900])
    index.remove(range(0, 900, 2))
    index.compact()
    index.save(tmp_path / "index")
    found = nnsembed.load(tmp_path / "index").query(QUERIES, exact=True, groups=OWN, group="same")
    table = np.where(np.arange(900) % 2, TABLE[:, :900], np.inf)
    assert_ruled(found, table, GROUPS[:900], OWN, RULES["same"])
    assert index.info()["groups"] is True


@pytest.mark.parametrize(
    "names",
    [[17.0, "b"], ["17", b"b"], np.array(["17", "b"]), pd.Series([17, "b"], dtype="category")],
)
def test_a_group_is_the_same_however_it_is_spelt(names):
    index = nnsembed.build(np.arange(4.0)[:, None], groups=["017", 17, "B", "b"])
    assert index.query([[0.0], [0.0]], 2, groups=names, group="same").ids.tolist() == [
        [1, -1],
        [3, -1],
    ]


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda index: index.query([0.0], group="same"), UsageError, "queries' own groups"),
        (lambda index: index.query([0.0], groups=[1]), UsageError, "apply with group="),
        (lambda index: index.query([0.0], groups=[1], group="own"), UsageError, "'same' or"),
        (
            lambda index: index.query([0.0], groups=[1, 2], group="same"),
            DataError,
            "2 groups for 1",
        ),
        (lambda index: index.query([0.0], groups=[np.nan], group="same"), DataError, "missing"),
        (lambda index: index.query([0.0], groups=[None], group="other"), DataError, "missing"),
        (lambda index: index.query([0.0], groups=[[1]], group="other"), DataError, "one name"),
        (
            lambda index: index.query([0.0], near=True, one_per_group=True),
            UsageError,
            "near cannot",
        ),
        (lambda index: index.neighbour_graph(gap=-1), UsageError, "gap must be"),
        (lambda index: index.add([[0.0]]), DataError, "new points need them"),
        (lambda _: nnsembed.build([[0.0]]).add([[0.0]], groups=[1]), DataError, "has no groups"),
        (lambda _: nnsembed.nearest([[0.0]], one_per_group=True), UsageError, "have groups"),
        (lambda _: nnsembed.nearest([[0.0]], [[0.0]], gap=1), UsageError, "own points only"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused(call, error, words):
    with pytest.raises(error, match=words):
        call(nnsembed.build([[0.0], [1.0]], groups=[1, 2]))
