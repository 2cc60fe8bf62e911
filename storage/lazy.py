"""Reading a store lazily, although it may be replaced, or lose a file, after it was opened."""

import asyncio
import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from zarr.storage import WrapperStore

from sweepax.storage.layout import METADATA, STATUS, identity


class LazyFiles(WrapperStore):
    """Gives the values of one sweep only, and never an `ok` status beside values that are missing.

    A chunk that lacks a file is pending, as it is when a sweep resumes.
    """

    _supports_sync_io = False  # or zarr would read round `get`

    def __init__(
        self,
        store: Any,
        root: Mapping[str, Any],
        axes: int,
        blocks: Mapping[str, tuple[int, ...]],
        name: str,
        fault: type[Exception],
    ) -> None:
        """`blocks` has each variable's count of files along the dimensions within a point."""
        super().__init__(store)
        self._blocks, self._name, self._fault = blocks, name, fault
        self._identity, self._seen, self._axes = identity(root), b"", axes
        self._committed: dict[str, bool] = {}  # by chunk, where an answer has implied it

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await super().get(key, prototype, byte_range)
        name, *parts = key.split("/")
        if parts[:1] != ["c"]:
            return content
        chunk = "/".join(parts[: 1 + self._axes])
        if name == STATUS and content is not None and chunk not in self._committed:
            self._committed.setdefault(chunk, await self._is_whole(chunk))
        # Last, since a new sweep's metadata is written before any of its values.
        await self._check_identity(prototype)
        if name == STATUS:
            return content if self._committed.get(chunk) else None
        if name in self._blocks and content is None and self._committed.setdefault(chunk, False):
            raise self._fault(f"{self._name} has lost {key} since it was opened: open it again")
        return content

    async def _is_whole(self, chunk: str) -> bool:
        keys = (
            "/".join([name, chunk, *map(str, block)])
            for name, shape in self._blocks.items()
            for block in np.ndindex(shape)
        )
        return all(await asyncio.gather(*map(self.exists, keys)))

    async def _check_identity(self, prototype: Any) -> None:
        found = await super().get(METADATA, prototype)
        with suppress(ValueError, KeyError, TypeError):
            text = b"null" if found is None else found.to_bytes()
            if text == self._seen or identity(json.loads(text)) == self._identity:
                self._seen = text
                return
        raise self._fault(f"{self._name} no longer holds the sweep that was opened: open it again")
