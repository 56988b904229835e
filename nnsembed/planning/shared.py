"""The protocol for a model that many segments share, so that they are searched as one."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from nnsembed.planning.job import Job
from nnsembed.planning.method import Builder, Method
from nnsembed.spaces import Space
from nnsembed.spaces.collection import Collection


class SharedModel(ABC):
    """It is fitted once, on a sample. Each segment then keeps only a code for each of its rows."""

    name: ClassVar[str]  # It is the name of the method that searches the codes.

    @classmethod
    @abstractmethod
    def sample_size(cls, space: Space, count: int, job: Job) -> int:
        """Say how many of `count` points it needs to be fitted on, or 0 if it would not pay."""

    @classmethod
    @abstractmethod
    def fit(cls, sample: Builder, count: int) -> Self:
        """Fit it for `count` points, from all over which the builder's collection was drawn."""

    @abstractmethod
    def encode(self, collection: Collection, threads: int) -> np.ndarray:
        """Return a row of uint32 for each row of the collection."""

    @abstractmethod
    def suits(self, collection: Collection, codes: np.ndarray) -> bool:
        """Whether points that came later are enough like the sample for their codes to serve."""

    @abstractmethod
    def method(self, whole: Collection, parts: list[tuple[np.ndarray, np.ndarray]]) -> Method:
        """Join some segments, of which each gives its codes and the rows of its vertices."""

    @abstractmethod
    def calibrated(self, method: Method, builder: Builder) -> tuple[Self, Method]:
        """Measure the joined method's recall, and return both as they are with that knowledge."""

    @abstractmethod
    def to_document(self) -> dict[str, Any]: ...

    @classmethod
    @abstractmethod
    def from_document(cls, document: dict[str, Any], space: Space) -> Self: ...
