"""How far a Mazur map can stretch a pair. docs/proofs.md proves each constant."""

import math

from nnsembed.spaces import SchattenSpace, Space


def capped_exponent(space: Space, q: float) -> float:
    """p, or about log2(d) if that is less: the two norms then differ by a factor of at most 2."""
    return min(space.p, max(2.0, q, math.log2(space.spectrum_size)))


def stretch_bound(space: Space, exponent: float, q: float) -> float:
    """The Lipschitz (or, if exponent < q, Hölder) constant of the map, in the norm of `space`."""
    if exponent < q:
        is_sharp = exponent == 1 or not isinstance(space, SchattenSpace)
        return 2 ** (1 - exponent / 2) if is_sharp else 2 ** (2 - exponent)
    ratio = exponent / q
    # Riesz-Thorin, between `ratio` on L_2 and 2 ratio - 1 on L_1 and L_inf.
    weight = abs(1 - 2 / min(max(2, q), exponent))
    lipschitz = ratio ** (1 - weight) * (2 * ratio - 1) ** weight
    return lipschitz * space.spectrum_size ** (1 / exponent - 1 / space.p)


def shrinkage_bound(snowflake: float, residual: float | None) -> float:
    """How far the q-th power mean of the distances can fall, on the points that were centred.

    `residual` is None for the coordinate-wise median.
    """
    if residual is None:
        return 2**snowflake
    return 2**snowflake / math.sqrt(2 * (1 - residual**2)) if residual < 1 else math.inf
