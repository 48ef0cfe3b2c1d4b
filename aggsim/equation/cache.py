"""Reusing the parts of a problem whose inputs have not changed since it was last built."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Part = TypeVar("Part")


class BuildCache:
    """The latest version of each part of a problem, with the inputs from which it was made."""

    def __init__(self, is_enabled: bool = True) -> None:
        self.is_enabled = is_enabled
        self._entries: dict[tuple[Hashable, int | None], tuple[object, Any]] = {}

    def reuse(
        self, name: Hashable, inputs: object, make: Callable[[], Part], is_data: bool = False
    ) -> Part:
        """Return the part of this name if it was made from equal inputs, and else make it anew.

        Terms hold work arrays and closures, so each thread and each process makes its own. Only a
        part that `is_data` is shared with them.
        """
        if not self.is_enabled:
            return make()
        slot = name, None if is_data else threading.get_ident()
        entry = self._entries.get(slot)
        if entry is None or entry[0] != inputs:
            entry = self._entries[slot] = inputs, make()
        part: Part = entry[1]
        return part

    def __getstate__(self) -> dict[str, Any]:
        data = {slot: entry for slot, entry in self._entries.items() if slot[1] is None}
        return vars(self) | {"_entries": data}


# The cache of a problem that is built only once, and so has no use for its intermediate arrays.
NO_CACHE = BuildCache(is_enabled=False)
