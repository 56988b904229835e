"""What the module of every instruction set exports.

Arrays must have the stated dtype. An input may have any layout, and is copied if it is not
C-ordered. Outputs are the last arguments and must be C-ordered, but a search returns its own.
Ids are int32, and -1 pads a row of them. An id or offset out of range raises
DataError.
"""

from typing import TypeAlias

from numpy import ndarray

# (int64 starts, int32 items): see nnsembed.arrays.
_Lists: TypeAlias = tuple[ndarray, ndarray]
_Sparse: TypeAlias = tuple[ndarray, ndarray, ndarray]
# (roots, nodes, cuts, members): see nnsembed.model.trees.
_Forest: TypeAlias = tuple[ndarray, ndarray, ndarray, ndarray]

# (p, the typical gap between the codes of neighbours)
_CodeNorm: TypeAlias = tuple[float, float]
# (shift, the columns' scales, exponent, unit, directions)
_Hasher: TypeAlias = tuple[ndarray, ndarray, float, float, ndarray]
# (centre, scales, axes): see nnsembed.methods.graph.novelty.
_Novelty: TypeAlias = tuple[ndarray, ndarray, ndarray]
# See nnsembed.methods.graph.walks.
_Beam: TypeAlias = tuple[int, int, int, float]
_Walk: TypeAlias = tuple[int, int, tuple[_Beam, ...], int, float, float]
# (columns, cell centres), and (centres, spreads, sizes, codebook, members, cells): see
# nnsembed.methods.graph.inverted_file.
_Codebook: TypeAlias = tuple[ndarray, ndarray]
_FileArrays: TypeAlias = tuple[ndarray, ndarray, ndarray, _Codebook, ndarray, ndarray]

# (each row's group, each query's or none at all, whether a query wants its own group or the others,
# whether to keep one row of each group, a barred range of rows for each query or none at all)
_Rules: TypeAlias = tuple[ndarray, ndarray, bool, bool, ndarray] | None
# (float64 queries, k, a radius for each query, a flag for each row or none at all, the rules)
_Search: TypeAlias = tuple[ndarray, int, ndarray, ndarray, _Rules]
# Flat: padded rows and distances, then for each query the rows measured and the work scored.
_Found: TypeAlias = tuple[ndarray, ndarray, ndarray, ndarray]

HAS_SHUFFLE: bool  # whether one instruction looks a vector of bytes up in a table
FLOAT_LANES: int

def instruction_sets() -> list[str]: ...

class Collection:
    """Stored points under a norm. Complex numbers are pairs."""

def are_finite(floats: ndarray, /) -> bool: ...
def vectors(points: ndarray, next_copy: ndarray, p: float, weights: ndarray, /) -> Collection: ...
def matrices(
    points: ndarray, next_copy: ndarray, p: float, rows: int, columns: int, /
) -> Collection: ...
def with_more_points(points: Collection, more: ndarray, /) -> Collection: ...
def read_ahead(points: Collection, rising_rows: ndarray, /) -> None: ...
def gather_labels(starts: ndarray, text: ndarray, rows: ndarray, /) -> tuple[ndarray, ndarray]: ...
def digest_labels(starts: ndarray, text: ndarray, digests: ndarray, /) -> None: ...
def eigensystems(matrices: ndarray, unordered: ndarray, vectors: ndarray, /) -> None: ...
def whitened_eigenvalues(
    factors: ndarray, points: ndarray, pairs: ndarray, unordered: ndarray, /
) -> None: ...
def distances(
    points: Collection, queries: ndarray, rows: _Lists, radii: ndarray, distances: ndarray, /
) -> None: ...
def rerank(points: Collection, search: _Search, candidates: ndarray, /) -> _Found: ...

# The scan. A tier is (edges, shares, scales, codes, centres, the queries' coordinates, their
# slack), and work is counted in cache lines. Distances may be c times the true ones.
def encode_cells(points: ndarray, rows: ndarray, edges: ndarray, codes: ndarray, /) -> None: ...
def sum_groups(points: ndarray, labels: ndarray, weights: ndarray, sums: ndarray, /) -> None: ...
def scan_plainly(points: Collection, search: _Search, rows: ndarray, /) -> _Found: ...
def scan_roughly(
    points: Collection, search: _Search, rows: ndarray, scales: ndarray, unit: float, p: float, /
) -> _Found: ...
def scan_outward(
    points: Collection,
    search: _Search,
    members: _Lists,
    squares: ndarray,
    first_round: int,
    least_yield: float,
    scales: ndarray,
    unit: float,
    p: float,
    /,
) -> _Found: ...
def scan_cells(
    points: Collection,
    search: _Search,
    rows: ndarray,
    tiers: list[tuple[ndarray, ...]],
    p: float,
    stretch: float,
    lines_a_point: int,
    c: float,
    /,
) -> _Found: ...
def scan_steps(
    points: Collection,
    search: _Search,
    rows: ndarray,
    codes: ndarray,
    queries: ndarray,
    scale: float,
    c: float,
    /,
) -> _Found: ...
def dot_block_bytes(width: int, /) -> int: ...
def encode_dots(
    table: ndarray, rows: ndarray, centre: ndarray, scales: ndarray, codes: ndarray, /
) -> None: ...
def scan_dots(
    points: Collection,
    search: _Search,
    rows: ndarray,
    codes: ndarray,
    centre: ndarray,
    scales: ndarray,
    scale: float,
    c: float,
    /,
) -> _Found: ...
def scan_moments(
    points: Collection,
    search: _Search,
    rows: ndarray,
    entries: ndarray,
    queries: ndarray,
    slack: ndarray,
    side: int,
    scale: float,
    p: float,
    c: float,
    /,
) -> _Found: ...

# The boxes. A key is (point - centre) * scales, and work is counted in keys and boxes.
_Keys: TypeAlias = tuple[ndarray, ndarray]

class BoxIndex:
    """A checked tree of boxes over some points."""

def box_keys(table: ndarray, keys: _Keys, out: ndarray, /) -> None: ...
def box_index(
    points: Collection,
    rows: ndarray,
    leaves: ndarray,
    boxes: ndarray,
    keys: _Keys,
    unit: float,
    p: float,
    /,
) -> BoxIndex: ...
def search_boxes(points: Collection, search: _Search, index: BoxIndex, /) -> _Found: ...
def search_boxes_for_one(
    index: BoxIndex,
    query: ndarray,
    allowed: ndarray | None,
    rows: ndarray,
    distances: ndarray,
    evaluations: ndarray,
    /,
) -> bool: ...

# Sparse rows are (int64 starts, int32 columns, float32 or float64 values). Work is in postings.
class SparseIndex:
    """Sparse rows under a norm, with their postings."""

def sparse_index(rows: _Sparse, width: int, p: float, scales: ndarray, /) -> SparseIndex: ...
def search_postings(
    index: SparseIndex, queries: _Sparse, k: int, radii: ndarray, allowed: ndarray, rules: _Rules, /
) -> _Found: ...

# Embeddings, in float64. A matrix is a flat row, of pairs if complex.
ROUNDING_SKEW: float

def mazur_vectors(points: ndarray, p: float, q: float, images: ndarray, /) -> None: ...
def mazur_matrices(
    points: ndarray,
    rows: int,
    columns: int,
    p: float,
    q: float,
    images: ndarray,
    is_mapped: ndarray,
    /,
) -> None: ...

# Trees. Hash values are float32, a row for each point, but a column for each point in `split`.
def project(points: ndarray, directions: ndarray, values: ndarray, /) -> None: ...
def hash_vectors(points: ndarray, hasher: _Hasher, values: ndarray, /) -> None: ...
def split(values: ndarray, members: ndarray, nodes: ndarray, cuts: ndarray, /) -> ndarray: ...
def halve(
    keys: ndarray, members: ndarray, nodes: ndarray, columns: ndarray, thresholds: ndarray, /
) -> None: ...
def probe(forest: _Forest, values: ndarray, trees: int, found: ndarray, /) -> None: ...
def descend(
    forest: _Forest, values: ndarray, first_tree: int, end_tree: int, starts: ndarray, /
) -> ndarray: ...

# The inverted file. Points are the given rows of a table. A grid is (shift, scales, the Mazur
# map's exponent), and a codebook is (each subspace's columns or -1, its cells' centroids).
_Grid: TypeAlias = tuple[ndarray, ndarray, int]

class Router:
    """A tree of centroids with two levels."""

class Lists:
    """The residual product codes of each of a router's lists."""

def embed_rows(grid: _Grid, table: ndarray, rows: ndarray, images: ndarray, /) -> None: ...
def sum_by_list(values: ndarray, assignments: ndarray, sums: ndarray, /) -> None: ...
def router(grid: _Grid, branches: ndarray, starts: ndarray, leaves: ndarray, /) -> Router: ...
def assign(
    router: Router, table: ndarray, rows: ndarray, tried: int, lists: ndarray, squares: ndarray, /
) -> None: ...
def leaf_distances(router: Router, table: ndarray, squares: ndarray, /) -> None: ...
def nearest_product_cells(values: ndarray, codebook: _Codebook, cells: ndarray, /) -> None: ...
def encode_residuals(
    grid: _Grid,
    codebook: _Codebook,
    anchors: ndarray,
    scales: ndarray,
    table: ndarray,
    rows: ndarray,
    assignments: ndarray,
    codes: ndarray,
    /,
) -> None: ...
def file_codes(
    codes: ndarray, rows: ndarray, first: int, slots: ndarray, members: ndarray, blocks: ndarray, /
) -> None: ...
def interleave_codes(blocks: ndarray, /) -> None: ...
def lists(
    router: Router,
    spreads: ndarray,
    codebook: _Codebook,
    power: float,
    sizes: ndarray,
    anchors: ndarray,
    scales: ndarray,
    members: ndarray,
    codes: ndarray,
    /,
) -> Lists: ...

# `allowed` has a bit for each member, or is empty. The counts are of the lists, their members, and
# the allowed among those.
def rank_lists(
    lists: Lists,
    queries: ndarray,
    wanted: float,
    allowed: ndarray,
    ranked: ndarray,
    counts: ndarray,
    /,
) -> None: ...

# The join. A word holds a float32 score above an int32 vertex.
def group_by_list(assignments: ndarray, starts: ndarray, members: ndarray, /) -> None: ...
def join_leaves(
    grid: _Grid,
    table: ndarray,
    rows: ndarray,
    leaves: _Lists,
    p: float,
    depth: int,
    words: ndarray,
    locks: ndarray,
    /,
) -> None: ...
def rank_by_votes(
    edges: ndarray, leaves: ndarray, vertices: ndarray, sure: int, sources: int, ranked: ndarray, /
) -> None: ...

# The graph. Rows of codes are whole cache lines: uint8, float32, bfloat16 in int16, or nibbles
# in uint16.
def encode(
    codes: ndarray, points: ndarray, offsets: ndarray, scales: ndarray, clipped: ndarray, /
) -> None: ...
def residuals(points: ndarray, novelty: _Novelty, squares: ndarray, /) -> None: ...
def walk(
    codes: ndarray,
    norm: _CodeNorm,
    graph: ndarray,
    queries: ndarray,
    entry_points: ndarray,
    levels: ndarray,
    hidden: ndarray,
    beams: tuple[_Beam, ...],
    found: ndarray,
    evaluations: ndarray,
    /,
) -> None: ...
def link(
    codes: ndarray,
    norm: _CodeNorm,
    graph: ndarray,
    vertices: ndarray,
    entry_points: ndarray,
    beam: _Beam,
    candidates: int,
    ratio: float,
    chosen: ndarray,
    scores: ndarray,
    /,
) -> None: ...
def add_ways_back(chosen: ndarray, graph: ndarray, /) -> None: ...

class InvertedFile:
    """Over 4-bit codes."""

NOVEL_LISTS: float  # the factor on the lists for each level of novelty

def inverted_file(arrays: _FileArrays, power: float, /) -> InvertedFile: ...
def centre_distances(centres: ndarray, codes: ndarray, squares: ndarray, /) -> None: ...
def nearest_cells(codes: ndarray, codebook: _Codebook, cells: ndarray, /) -> None: ...
def choose_lists(
    file: InvertedFile, queries: ndarray, levels: ndarray, lists: float, chosen: ndarray, /
) -> None: ...
def scan_lists(
    file: InvertedFile,
    queries: ndarray,
    levels: ndarray,
    lists: float,
    allowed: ndarray,
    entry_points: ndarray,
    /,
) -> None: ...

class GraphIndex:
    """All that a search of the graph reads."""

def graph_index(
    points: Collection,
    rows: ndarray,
    codes: ndarray,
    norm: _CodeNorm,
    graph: ndarray,
    grid: tuple[ndarray, ndarray, float, float],
    novelty: _Novelty,
    thresholds: ndarray,
    forest: _Forest,
    hasher: _Hasher | None,
    file: InvertedFile | None,
    /,
) -> GraphIndex: ...

class GraphPlan:
    """One kind of request."""

# To list the allowed vertices, it looks up each row's vertex, or with lists the row of each member.
def graph_plan(
    index: GraphIndex,
    k: int,
    walk: _Walk,
    tolerances: list[tuple[float, float, float]],
    look_up: ndarray | None,
    /,
) -> GraphPlan: ...

# A start is (codes, what they leave out, levels of novelty, entry points), which vectors can do
# without. The result is rows, distances, evaluations, and the attempt that each query needs, unless
# this one served them all.
def search_graph(
    plan: GraphPlan,
    queries: ndarray,
    start: tuple[ndarray, ndarray, ndarray, ndarray] | None,
    allowed: ndarray | None,
    /,
) -> tuple[ndarray, ndarray, ndarray, ndarray | None]: ...

# The query and the mask are unchecked. False if either is unfit as it is, or the answer in doubt.
def search_one(
    plan: GraphPlan,
    query: ndarray,
    allowed: ndarray | None,
    rows: ndarray,
    distances: ndarray,
    evaluations: ndarray,
    /,
) -> bool: ...
