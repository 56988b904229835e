"""What the module of every instruction set exports.

Arrays must be C-ordered and of the stated dtype. The last arguments are outputs. Ids are int32, and
-1 pads a row of them. An id or offset out of range raises DataError.
"""

from typing import TypeAlias, overload

from numpy import ndarray

# (int64 starts, int32 items): see nnsembed.lists.
_Lists: TypeAlias = tuple[ndarray, ndarray]
# (roots, nodes, cuts, members): see nnsembed.forest.trees.
_Forest: TypeAlias = tuple[ndarray, ndarray, ndarray, ndarray]

# (p, the typical gap between the codes of neighbours)
_CodeNorm: TypeAlias = tuple[float, float]

LARGEST_BATCHED_SIDE: int

def instruction_sets() -> list[str]: ...

# Embeddings, in float64. Matrices are real and wide; each singular value occurs `copies` times.
def mazur_vectors(points: ndarray, p: float, q: float, images: ndarray, /) -> None: ...
def mazur_matrices(
    points: ndarray, p: float, q: float, copies: float, images: ndarray, /
) -> None: ...

# Trees. Hash values are float32, a row for each point, but a column for each point in `split`.
def project(points: ndarray, directions: ndarray, values: ndarray, /) -> None: ...
def split(values: ndarray, members: ndarray, nodes: ndarray, cuts: ndarray, /) -> ndarray: ...
def probe(forest: _Forest, values: ndarray, trees: int, seeds: ndarray, /) -> None: ...
def locate(forest: _Forest, values: ndarray, leaves: ndarray, /) -> None: ...
def descend(
    forest: _Forest, values: ndarray, first_tree: int, end_tree: int, starts: ndarray, /
) -> ndarray: ...

# The graph. Codes are uint8, float32, or nibbles packed in uint16, in rows of whole cache lines.
def encode(
    codes: ndarray, points: ndarray, offsets: ndarray, scales: ndarray, clipped: ndarray, /
) -> None: ...
def walk(
    codes: ndarray,
    norm: _CodeNorm,
    graph: ndarray,
    queries: ndarray,
    seeds: ndarray,
    hidden: ndarray,
    breadth: tuple[int, int, int, float],
    found: ndarray,
    evaluations: ndarray,
    /,
) -> None: ...
def prune(
    codes: ndarray,
    norm: _CodeNorm,
    ratio: float,
    vertices: ndarray,
    candidates: ndarray,
    edges: ndarray,
    /,
) -> None: ...
def reverse(vertices: ndarray, edges: ndarray, starts: ndarray, /) -> ndarray: ...
def offer(
    codes: ndarray,
    norm: _CodeNorm,
    ratio: float,
    vertices: ndarray,
    sources: _Lists,
    graph: ndarray,
    /,
) -> None: ...

class Ruler:
    """True distances from float64 queries to stored points. Complex numbers are pairs."""

    @overload
    def __init__(self, points: ndarray, p: float, column_scales: ndarray, /) -> None: ...
    @overload
    def __init__(
        self, points: ndarray, p: float, rows: int, columns: int, lapack: object, /
    ) -> None: ...
    def distances(
        self, queries: ndarray, rows: _Lists, radii: ndarray, distances: ndarray, /
    ) -> None: ...
    def rerank(
        self,
        queries: ndarray,
        groups: _Lists,
        candidates: ndarray,
        rows: ndarray,
        distances: ndarray,
        /,
    ) -> None: ...
    def scan(
        self,
        codes: ndarray,
        query_codes: ndarray,
        box: tuple[float, float],
        queries: ndarray,
        groups: _Lists,
        radii: ndarray,
        rows: ndarray,
        distances: ndarray,
        measured: ndarray,
        /,
    ) -> None: ...
