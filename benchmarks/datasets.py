"""The standard data sets. Most need the `datasets` extra.

fashion     60,000 x 784 uint8       Fashion-MNIST (Zalando Research, MIT licence); read as
                                     28 x 28, it is also the set of non-symmetric matrices
rootsift    200,000 x 128 float32    RootSIFT descriptors of scikit-image's photographs
rootsift1m  1,000,000 x 128 float32  the same, with 100,000 queries
rootsift10m 10,000,000 x 128 float32 the same, which take 5.1 GB
daisy       200,000 x 200 float32    dense DAISY descriptors of the same photographs
cov12       100,000 x 12 x 12        region covariance matrices of the same photographs
planted     100,000 x 128 float32    Gaussian points, each query a small step from one
spikes      50,000 x 512 float32     four spikes under noise of varying strength: the planted
                                     neighbour is near in l_8 and far in l_2
text        100,000 x 256 float32    Princeton WordNet's glosses, as WordLlama embeddings
words       500,000 x 384 float32    all-MiniLM-L6-v2's vector for each token of those glosses; its
                                     100,000 queries come from other glosses. The model is
                                     downloaded from Hugging Face
flights8    326,346 x 8 float64      standardised columns of nycflights13
cube3       500,000 x 3 float64      uniform points
eeg64       500 x 64 x 64            simulated ill-conditioned covariances of ten subjects
corr116     200 x 116 x 116          simulated correlation matrices, as of a brain atlas
states32    500 x 32 x 32 complex    random density matrices of rank 4

Photographs give their left four fifths to the points and the rest to the queries, so those queries
are distributed a little differently from the points, as users' often are.
"""

import gzip
import importlib.util
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nnsembed.errors import DataError, how_to_install
from nnsembed.storage.atomic import atomic_write

_PHOTOS = [
    "astronaut.png", "brick.png", "camera.png", "chelsea.png", "coffee.png", "coins.png",
    "grass.png", "gravel.png", "hubble_deep_field.jpg", "ihc.png", "moon.png",
    "motorcycle_left.png", "page.png", "retina.jpg", "rocket.jpg",
]  # fmt: skip
_QUERIES, _MANY_QUERIES = 1000, 100_000
_FASHION = Path("/usr/share/datasets/fashion-mnist")
_WORDNET = Path("/usr/share/wordnet")
_MATRIX_QUERIES = 20
_LARGEST_READ = 1 << 31  # The commands under test need the memory for their own pages.
_DAISY_STEP = 4
_WORDS_MODEL = "Xenova/all-MiniLM-L6-v2"
_TOKENS_PER_BATCH = 1024

Pair = tuple[np.ndarray, np.ndarray]


def load(folder: Path, name: str) -> Pair:
    """The points and queries in NAME.base.npy and NAME.queries.npy, made first if need be."""
    paths = base_path(folder, name), folder / f"{name}.queries.npy"
    if not all(path.exists() for path in paths):
        folder.mkdir(parents=True, exist_ok=True)
        for path, array in zip(paths, _MAKERS[name](), strict=True):
            with atomic_write(path) as file:
                np.save(file, array)
    is_mapped = paths[0].stat().st_size > _LARGEST_READ
    return np.asarray(np.load(paths[0], "r" if is_mapped else None)), np.load(paths[1])


def base_path(folder: Path, name: str) -> Path:
    return folder / f"{name}.base.npy"


def _fashion() -> Pair:
    if not _FASHION.is_dir():
        raise DataError(f"{_FASHION} is missing: apt-get install dataset-fashion-mnist")

    def read(part: str) -> np.ndarray:
        raw = gzip.decompress((_FASHION / f"{part}-images-idx3-ubyte.gz").read_bytes())
        return np.frombuffer(raw, np.uint8, offset=16).reshape(-1, 784)

    return read("train"), read("t10k")[:_QUERIES]


def _photo_parts(for_queries: bool) -> Iterator[np.ndarray]:
    import cv2
    import skimage

    for name in _PHOTOS:
        image = np.asarray(cv2.imread(str(Path(skimage.__file__).parent / "data" / name)))
        cut = image.shape[1] * 4 // 5
        yield np.ascontiguousarray(image[:, cut:] if for_queries else image[:, :cut])


def _rootsift(n: int, queries: int = _QUERIES, seed: int | list[int] = 1) -> Pair:
    import cv2

    rng = np.random.default_rng(seed)

    def describe(count: int, for_queries: bool) -> np.ndarray:
        each, found = count * 5 // (4 * len(_PHOTOS)) + 1, []
        for image in _photo_parts(for_queries):
            height, width = image.shape[:2]
            spots = rng.uniform([8, 8, 2, 0], [width - 8, height - 8, 5, 360], (each, 4))
            points = [cv2.KeyPoint(*map(float, spot)) for spot in spots]
            found.append(cv2.SIFT.create().compute(image, points)[1])
        rows = np.concatenate(found)
        rows = rng.permutation(rows[rows.sum(axis=1) > 0])[:count]
        return np.sqrt(rows / rows.sum(axis=1, keepdims=True)).astype(np.float32)

    return describe(n, False), describe(queries, True)


def _rootsift10m() -> Pair:
    """A million at a time, so that memory holds only one copy."""
    points = np.empty((10_000_000, 128), np.float32)
    for number, million in enumerate(np.split(points, 10)):
        million[:], _ = _rootsift(len(million), seed=[1, number])
    return points, _rootsift(1000, _MANY_QUERIES)[1]


def _daisy() -> Pair:
    from skimage.feature import daisy

    rng = np.random.default_rng(10)

    def describe(count: int, for_queries: bool) -> np.ndarray:
        greys = (image.mean(axis=2) / 255 for image in _photo_parts(for_queries))
        grids = (daisy(grey, step=_DAISY_STEP).astype(np.float32) for grey in greys)
        rows = np.concatenate([grid.reshape(-1, grid.shape[-1]) for grid in grids])
        return rng.permutation(rows)[:count]

    return describe(200_000, False), describe(_QUERIES, True)


def _cov12() -> Pair:
    from scipy.ndimage import gaussian_filter

    rng = np.random.default_rng(2)
    filters = [(1, (0, 1)), (1, (1, 0)), (1, (0, 2)), (1, (2, 0)), (1, (1, 1)),
               (2, (0, 1)), (2, (1, 0)), (2, (0, 2)), (2, (2, 0))]  # fmt: skip

    def describe(count: int, for_queries: bool) -> np.ndarray:
        found = []
        for image in _photo_parts(for_queries):
            colour = image / 255.0
            grey = colour.mean(axis=2)
            edges = [4 * s ** sum(o) * gaussian_filter(grey, s, order=o) for s, o in filters]
            features = np.dstack([colour, *edges])
            corners = np.array(grey.shape) - 16
            for y, x in rng.integers(0, corners, (count // len(_PHOTOS) + 1, 2)):
                found.append(np.cov(features[y : y + 16, x : x + 16].reshape(-1, 12).T))
        return rng.permutation(np.array(found, np.float32))[:count]

    return describe(100_000, False), describe(_QUERIES, True)


def planted(count: int = 100_000) -> Pair:
    """Gaussian points, and queries that are each a small step from one of them."""
    rng = np.random.default_rng(3)
    base = rng.standard_normal((count, 128), np.float32)
    steps = 0.25 * rng.standard_normal((min(_QUERIES, count), 128), np.float32)
    return base, base[rng.choice(len(base), len(steps), replace=False)] + steps


def _spikes() -> Pair:
    rng = np.random.default_rng(4)
    signal = np.zeros((50_000, 512), np.float32)
    for row in signal:
        row[rng.choice(512, 4, replace=False)] = rng.choice([-1, 1], 4)

    def noisy(rows: np.ndarray) -> np.ndarray:
        strength = rng.uniform(0, 0.35, (len(rows), 1))
        return (rows + strength * rng.uniform(-1, 1, rows.shape)).astype(np.float32)

    return noisy(signal), noisy(signal[rng.choice(len(signal), _QUERIES, replace=False)])


def _held_out(rows: np.ndarray, queries: int = _QUERIES) -> Pair:
    return rows[queries:], rows[:queries]


def _packaged(package: str, pattern: str) -> str:
    """A file that a package ships, found without importing the package."""
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        raise DataError(f"{package} is missing: {how_to_install('datasets')}")
    return str(next(Path(spec.origin).parent.rglob(pattern)))


def _wordnet_entries() -> list[str]:
    """A line for each set of synonyms, shuffled."""
    if not _WORDNET.is_dir():
        raise DataError(f"{_WORDNET} is missing: apt-get install wordnet-base")
    lines = [
        line
        for part in ("noun", "verb", "adj", "adv")
        for line in (_WORDNET / f"data.{part}").read_text("latin1").splitlines()
        if " | " in line and not line.startswith(" ")
    ]
    return [lines[at] for at in np.random.default_rng(0).permutation(len(lines))]


def _glosses() -> list[str]:
    return [entry.split(" | ", 1)[1].strip() for entry in _wordnet_entries()]


def _embedded(texts: list[str]) -> np.ndarray:
    from safetensors.numpy import load_file
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(_packaged("wordllama", "*tokenizer_config.json"))
    (table,) = load_file(_packaged("wordllama", "*256.safetensors")).values()
    tokens = tokenizer.encode_batch(texts, add_special_tokens=False)
    rows = np.array([table[each.ids].mean(axis=0, dtype=np.float32) for each in tokens])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _text() -> Pair:
    return _held_out(_embedded(_glosses()[: 100_000 + _QUERIES]))


def _words() -> Pair:
    from huggingface_hub import hf_hub_download
    from onnxruntime import InferenceSession
    from tokenizers import Tokenizer

    glosses, rng = _glosses(), np.random.default_rng(0)
    tokenizer = Tokenizer.from_file(hf_hub_download(_WORDS_MODEL, "tokenizer.json"))
    tokenizer.no_padding()
    model = InferenceSession(hf_hub_download(_WORDS_MODEL, "onnx/model_quantized.onnx"))

    def embed(texts: list[str], count: int) -> np.ndarray:
        tokens, found = [each.ids for each in tokenizer.encode_batch(texts)], []
        # Texts of one length need no padding. The batches must stay as they are, because the
        # quantised model scales each batch by its own range.
        for length in sorted(set(map(len, tokens))):
            alike = np.array([each for each in tokens if len(each) == length])
            for ids in np.array_split(alike, alike.size // _TOKENS_PER_BATCH + 1):
                ones = np.ones_like(ids)
                inputs = {"input_ids": ids, "attention_mask": ones, "token_type_ids": 0 * ones}
                # The first and last tokens only mark the ends of the text.
                vectors = model.run(None, inputs)[0][:, 1:-1]
                found.append(vectors.reshape(-1, vectors.shape[-1]))
        return rng.permutation(np.concatenate(found))[:count]

    return embed(glosses[7000:41_000], 500_000), embed(glosses[:7000], _MANY_QUERIES)


def tfidf() -> tuple[Any, Any]:
    """All the glosses as sparse tf-idf rows, and held-out queries."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    return _held_out(TfidfVectorizer(dtype=np.float32).fit_transform(_glosses()))


def headwords() -> np.ndarray:
    """Queries from elsewhere for `text`: the words that other glosses explain."""
    entries = _wordnet_entries()[-_QUERIES:]
    return _embedded([entry.split()[4].partition("(")[0].replace("_", " ") for entry in entries])


def _flights8() -> Pair:
    import pandas

    columns = [
        "month",
        "day",
        "dep_time",
        "dep_delay",
        "arr_time",
        "arr_delay",
        "air_time",
        "distance",
    ]
    table = pandas.read_csv(_packaged("nycflights13", "flights.csv*"))
    rows = table[columns].dropna().to_numpy(float)
    return _held_out(np.random.default_rng(5).permutation((rows - rows.mean(0)) / rows.std(0)))


def _eeg64() -> Pair:
    rng = np.random.default_rng(7)
    heads = (rng.normal(size=(64, 64)) + 0.3 * rng.normal(size=(10, 64, 64))) / 8
    powers = np.exp(0.4 * rng.normal(size=(520, 64, 1))) / np.arange(1, 65)[:, None] ** 0.7
    signals = heads[np.arange(520) % 10] @ (powers * rng.normal(size=(520, 64, 256)))
    return _held_out(1e-10 * np.array([np.cov(signal) for signal in signals]), _MATRIX_QUERIES)


def _corr116() -> Pair:
    rng = np.random.default_rng(8)
    loadings = np.eye(10)[rng.integers(10, size=116)] + 0.3 * rng.normal(size=(220, 116, 10))
    signals = loadings @ rng.normal(size=(220, 10, 300)) + rng.normal(size=(220, 116, 300))
    return _held_out(np.array([np.corrcoef(signal) for signal in signals]), _MATRIX_QUERIES)


def _states32() -> Pair:
    rng = np.random.default_rng(9)
    roots = rng.normal(size=(520, 32, 4)) + 1j * rng.normal(size=(520, 32, 4))
    states = roots @ roots.conj().mT
    traces = np.trace(states, axis1=1, axis2=2).real
    return _held_out(states / traces[:, None, None], _MATRIX_QUERIES)


_MAKERS: dict[str, Callable[[], Pair]] = {
    "fashion": _fashion,
    "rootsift": lambda: _rootsift(200_000),
    "rootsift1m": lambda: _rootsift(1_000_000, _MANY_QUERIES),
    "rootsift10m": _rootsift10m,
    "daisy": _daisy,
    "cov12": _cov12,
    "planted": planted,
    "spikes": _spikes,
    "text": _text,
    "words": _words,
    "flights8": _flights8,
    "cube3": lambda: _held_out(np.random.default_rng(6).random((500_000 + _QUERIES, 3))),
    "eeg64": _eeg64,
    "corr116": _corr116,
    "states32": _states32,
}
