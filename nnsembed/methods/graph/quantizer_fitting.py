"""Choosing the codes: the fewest bits a coordinate that keep neighbours apart."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nnsembed import _native
from nnsembed.methods.graph.quantizer import Quantizer
from nnsembed.planning.probes import count_near_copies
from nnsembed.spaces.coordinates import Coordinates
from nnsembed.spaces.spectra import spectrum_norms

_TOP = 255
_OUTLIER_SHARE = 1e-3  # at either end of a column
_NOISE_MARGIN = 12  # distances this many times the rounding error are told apart well enough
_MOST_BLURRED = 0.04  # the share of points that may be left to the scan
_PILOT_RANK, _MOST_COPIES = 5, 33
_SHORTEST_FOR_NIBBLES = 65  # a shorter row of bytes is one cache line already
_SHORTEST_FOR_BFLOATS = 17  # The same holds for a shorter row of floats.
_BFLOAT_ERROR = 2**-9  # Rounding moves a point by about this share of its length.
_NIBBLE_TRIMS = (0.005, 0.9), (0.001, 1.0)
_NIBBLE_MARGIN = 16
_LARGEST_P_FOR_NIBBLES = 10  # beyond it, the powers outgrow the native table
_NIBBLE_ERROR = 16 / 6**0.5  # the standard deviation of a gap between two rounded values


class _Grid(NamedTuple):
    kind: str
    offsets: np.ndarray
    scale: float
    resolution: float


def fit_quantizer(
    coordinates: Coordinates, sample: np.ndarray, neighbourhoods: list[np.ndarray]
) -> Quantizer:
    """The narrowest codes in which nearly all points keep their neighbours apart.

    Args:
        sample: random points.
        neighbourhoods: stacks of points, each a random point followed by some that lie near it.
    """
    if coordinates.p >= 1:
        return _fit(coordinates, coordinates.p, sample, neighbourhoods)
    # Below 1, a distance's slope is unbounded, and says nothing of the rounding that it can bear.
    return remeasured(_fit(coordinates, 1, sample, neighbourhoods), coordinates, neighbourhoods)


def remeasured(
    old: Quantizer, coordinates: Coordinates, neighbourhoods: list[np.ndarray]
) -> Quantizer:
    """The same codes under the p of `coordinates`. They blur the same share of a distance."""
    with np.errstate(all="ignore"):
        distances, unit_gaps = _neighbour_distances(coordinates, coordinates.p, neighbourhoods)
        typical, share = _typical(distances, old.scale), _dominant_share(unit_gaps, coordinates.p)
    resolution = old.resolution * typical / old.typical_distance if old.typical_distance else 0.0
    return Quantizer(coordinates, old.kind, old.offsets, old.scale, resolution, share, typical)


def suits(quantizer: Quantizer, p: float) -> bool:
    return quantizer.kind != "4-bit" or p <= _LARGEST_P_FOR_NIBBLES


def _neighbour_distances(
    coordinates: Coordinates, p: float, neighbourhoods: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """With the gaps over their distance."""
    gaps = np.array([_neighbour_gaps(coordinates, p, each) for each in neighbourhoods])
    distances = np.nan_to_num(spectrum_norms(gaps, p))
    return distances, np.nan_to_num(gaps / distances[:, None])


def _typical(distances: np.ndarray, scale: float) -> float:
    return min(float(np.sort(distances)[len(distances) // 2]) * scale, 1e200)


def _fit(
    coordinates: Coordinates, p: float, sample: np.ndarray, neighbourhoods: list[np.ndarray]
) -> Quantizer:
    with np.errstate(all="ignore"):  # values near float64's ends overflow; see _usable
        values = np.sort(coordinates.of(sample), axis=0)
        distances, unit_gaps = _neighbour_distances(coordinates, p, neighbourhoods)
        share = _dominant_share(unit_gaps, p)

        def quantizer_on(grid: _Grid) -> Quantizer:
            return Quantizer(coordinates, *grid, share, _typical(distances, grid.scale))

        pilots = np.stack([neighbourhood[0] for neighbourhood in neighbourhoods])
        for grid in (
            *_nibble_grids(values, coordinates, p, unit_gaps),
            _byte_grid(values, coordinates, p),
        ):
            quantizer, apart = quantizer_on(grid), distances * grid.scale
            _, clipped = quantizer.encode(pilots)
            if np.mean((apart < grid.resolution) | (clipped > apart / 4)) <= _MOST_BLURRED:
                return quantizer
        grid = _float_grid(values, coordinates)
        halved = grid._replace(kind="bfloat16", offsets=np.nan_to_num(values[len(values) // 2]))
        sizes = spectrum_norms((coordinates.of(pilots) - halved.offsets) * coordinates.scales, p)
        is_blurred = ~(distances >= _NOISE_MARGIN * _BFLOAT_ERROR * sizes)
        is_long = values.shape[1] >= _SHORTEST_FOR_BFLOATS
        return quantizer_on(halved if is_long and is_blurred.mean() <= _MOST_BLURRED else grid)


def _nibble_grids(
    values: np.ndarray, coordinates: Coordinates, p: float, unit_gaps: np.ndarray
) -> Iterator[_Grid]:
    """Sixteen levels over sorted columns. So few are best spent where nearly all values lie."""
    is_long = values.shape[1] >= _SHORTEST_FOR_NIBBLES
    if not (is_long and p <= _LARGEST_P_FOR_NIBBLES and _native.kernels.HAS_SHUFFLE):
        return
    gradients = np.linalg.norm(np.where(unit_gaps > 0, unit_gaps ** (p - 1), 0), axis=1)
    error = _NIBBLE_ERROR * float(np.median(gradients))  # of a distance
    weights = np.where(coordinates.scales > 0, coordinates.scales, np.inf)
    for share, quantile in _NIBBLE_TRIMS:
        trimmed = int(share * len(values))
        low, high = values[trimmed], values[-1 - trimmed]
        widest = np.quantile(np.nan_to_num((high - low) * coordinates.scales), quantile)
        scale = _usable(15 * 16 / widest, values)
        span = widest / weights
        lowest = np.maximum(np.minimum((low + high - span) / 2, values[-1] - span), values[0])
        yield _Grid("4-bit", np.nan_to_num(lowest - span / 30), scale, _NIBBLE_MARGIN * error)


def _neighbour_gaps(coordinates: Coordinates, p: float, neighbourhood: np.ndarray) -> np.ndarray:
    """The coordinate gaps between a neighbourhood's first point and a near neighbour of it.

    Its few near copies are passed over: re-ranking tells those apart more cheaply than codes would.
    """
    values = coordinates.of(neighbourhood)
    gaps = np.nan_to_num(np.abs(values - values[0]) * coordinates.scales)
    order = np.argsort(distances := spectrum_norms(gaps, p))
    copies = count_near_copies(distances[None, order[:_MOST_COPIES]]).item()
    return gaps[order[min(max(_PILOT_RANK, copies), len(gaps) - 1)]]


def _dominant_share(unit_gaps: np.ndarray, p: float) -> float:
    """The size of gap, as a share of the distance, whose tangent to g^p holds most of the sum."""
    if p > 100:
        return 1.0
    if p < 1:
        return float(unit_gaps.mean())
    shares = np.geomspace(unit_gaps.shape[1] ** (-1 / p), 1, 16)
    captured = [s ** (p - 1) * np.maximum(unit_gaps - s * (1 - 1 / p), 0).sum() for s in shares]
    return float(shares[np.argmax(captured)])


def _byte_grid(values: np.ndarray, coordinates: Coordinates, p: float) -> _Grid:
    """Spread sorted columns over 0..255, with room for all but far outliers."""
    weights = np.where(coordinates.scales > 0, coordinates.scales, np.inf)
    trimmed = int(_OUTLIER_SHARE * len(values))
    low, high = values[trimmed], values[-1 - trimmed]
    room = _widest(high - low, coordinates) / weights / 4
    low, high = np.maximum(values[0], low - room), np.minimum(values[-1], high + room)
    scale = _usable(_TOP / _widest(high - low, coordinates), values)
    is_whole = 1 <= scale <= _TOP and (values == np.rint(values)).all()
    scale = float(np.floor(scale)) if is_whole else scale  # whole numbers then stay exact

    # Narrow columns are centred in their range, as far as any column has values there.
    span = _TOP / (scale * weights)
    offsets = np.maximum(np.minimum(low - (span - (high - low)) / 2, high.max() - span), low.min())
    offsets = np.nan_to_num(np.floor(offsets) if is_whole else offsets)
    exact = np.nan_to_num((values[:: len(values) // 64 + 1] - offsets) * coordinates.scales * scale)
    noise = float(np.median(spectrum_norms(exact - np.rint(exact), p)))
    return _Grid("uint8", offsets, scale, _NOISE_MARGIN * noise)


def _float_grid(values: np.ndarray, coordinates: Coordinates) -> _Grid:
    """Centre sorted columns and bring them to order 1, where float32 serves any data."""
    low, middle, high = np.nan_to_num(values[len(values) * np.array([1, 5, 9]) // 10])
    # Floats are finest near zero, where data of widely varying scale crowds. So it stays the
    # origin unless a column lies well away from it.
    middle = np.where(np.abs(middle) > 2 * (high - low), middle, 0)
    sizes = np.nan_to_num(np.abs(values - middle) * coordinates.scales).max(axis=1)
    scale = 1 / np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    return _Grid("float32", middle, _usable(scale, values), 0.0)


def _widest(ranges: np.ndarray, coordinates: Coordinates) -> float:
    return np.nan_to_num(ranges * coordinates.scales).max()


def _usable(scale: float, values: np.ndarray) -> float:
    """Zero at the very ends of float64's range. All codes are then equal, and queries scan."""
    return float(scale) if 1e-300 < scale < 1e300 and np.abs(values).max() < 1e305 else 0.0
