"""How a grid is cut into chunks, the unit of work, of writing and of resuming."""

import math
from dataclasses import dataclass

import numpy as np

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Chunk:
    position: Shape  # in the grid of chunks
    slices: tuple[slice, ...]

    @property
    def shape(self) -> Shape:
        return tuple(part.stop - part.start for part in self.slices)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def key(self) -> str:
        """Its file within an array's folder."""
        return "/".join(["c", *map(str, self.position)])


@dataclass(frozen=True)
class Chunks:
    shape: Shape
    chunk_shape: Shape

    @classmethod
    def of_at_most(cls, points: int, shape: Shape) -> "Chunks":
        """Whole trailing axes and part of one more, so a chunk is a run of consecutive points."""
        sizes = []
        for size in reversed(shape):
            sizes.append(max(1, min(size, points)))
            points //= size
        return cls(shape, tuple(reversed(sizes)))

    @property
    def grid(self) -> Shape:
        return tuple(-(-a // b) for a, b in zip(self.shape, self.chunk_shape, strict=True))

    @property
    def count(self) -> int:
        return math.prod(self.grid)

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def chunk_points(self) -> int:
        return math.prod(self.chunk_shape)

    def __getitem__(self, index: int) -> Chunk:
        position = tuple(map(int, np.unravel_index(index, self.grid)))
        edges = zip(position, self.chunk_shape, self.shape, strict=True)
        return Chunk(position, tuple(slice(i * n, min((i + 1) * n, end)) for i, n, end in edges))

    def index(self, key: str) -> int | None:
        """The chunk that a file's key names, if it names one."""
        parts = key.split("/")[1:]
        if len(parts) != len(self.shape) or not all(part.isdecimal() for part in parts):
            return None
        index = 0
        for at, size in zip(map(int, parts), self.grid, strict=True):
            if at >= size:
                return None
            index = index * size + at
        return index
