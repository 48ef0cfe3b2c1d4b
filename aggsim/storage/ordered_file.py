"""A file that HDF5 writes through, so that what is on disk is valid at every instant.

HDF5 updates its structures in place and in no safe order, and does not recover from a failed
write. Here, bytes that go to new space are written at once, since nothing points to them yet.
Changes to old space wait for `commit`, which applies them so that nothing points to what is not
there: data, the file's length, indexes from the root down, and last the datasets' sizes. A disk
keeps no order of its own, so each of these stages is synced before the next.
"""

import itertools
import os
from collections.abc import Callable
from pathlib import Path

from aggsim.storage.replacing import sync_descriptor

Change = tuple[int, bytes]  # an offset in the file, and what to write there

# The stages of a commit, in the order in which they reach the disk.
_DATA, _LENGTH, _INDEX, _HEADER = range(4)


class OrderedFile:
    """A file object for h5py that holds back changes to old bytes until `commit`."""

    def __init__(self, path: Path, is_new: bool = True) -> None:
        creation = os.O_CREAT | os.O_EXCL if is_new else 0
        self._descriptor = os.open(path, os.O_RDWR | creation, 0o666)
        self._position = 0
        self._size = self._committed_size = os.fstat(self._descriptor).st_size
        self._pending: dict[tuple[int, int], bytes] = {}  # by offset and length, oldest first
        self._headers: set[int] = set()
        self._is_flushing = self._is_dirty = False
        self._failure: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move to an offset from the start, the present position or the end, and return it."""
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        """Return the position of the next read or write."""
        return self._position

    def read(self, size: int) -> bytes:
        """Return the next bytes as HDF5 has written them, whether committed or not."""
        self._position += size
        return self._read_with_pending_changes(self._position - size, size)

    def _read_with_pending_changes(self, start: int, size: int) -> bytes:
        """Return a range of bytes from the disk, overlaid with the changes that wait."""
        data = bytearray(os.pread(self._descriptor, size, start).ljust(size, b"\0"))
        for (offset, length), change in self._pending.items():
            low, high = max(start, offset), min(start + size, offset + length)
            if low < high:
                data[low - start : high - start] = change[low - offset : high - offset]
        return bytes(data)

    def write(self, data: memoryview) -> int:
        """Write bytes to new space at once, or hold them for `commit`. Return their number."""
        data = memoryview(data)
        if self._is_flushing and bytes(data[:4]) != b"TREE":
            self._headers.add(self._position)  # HDF5 may write it again before the next flush
        if self._position >= self._committed_size and not self._failure:
            try:
                self._put(self._position, data)
            except OSError as error:
                self._failure = error  # `commit` raises it; HDF5 never sees it
        if self._position < self._committed_size or self._failure:
            self._pending.pop((self._position, len(data)), None)
            self._pending[self._position, len(data)] = bytes(data)
        self._position += len(data)
        self._size = max(self._size, self._position)
        return len(data)

    def truncate(self, size: int) -> int:
        """Note the length that the file is to have at the next commit. It never shrinks."""
        self._size = max(self._size, size)
        return size

    def flush(self) -> None:
        """Do nothing. HDF5 calls this, but the writer decides when to commit."""

    def _put(self, offset: int, data: bytes | memoryview) -> None:
        """Write all of some bytes to the file at an offset."""
        self._is_dirty = True
        while data:
            written = os.pwrite(self._descriptor, data, offset)
            offset, data = offset + written, data[written:]

    def _sync(self) -> None:
        """Wait until all that has been written is on the disk."""
        if self._is_dirty:
            sync_descriptor(self._descriptor)
            self._is_dirty = False

    def _commit_order(self, change: Change) -> tuple[int, int]:
        """Return the key by which a change is sorted: its stage, and then its place in an index.

        The block at offset 0 holds the file's length, and a node of an index starts with TREE.
        """
        offset, data = change
        if offset == 0:
            return _LENGTH, 0
        if data[:4] == b"TREE":
            return _INDEX, -data[5]  # the node's level
        return (_HEADER if offset in self._headers else _DATA), 0

    def _in_safe_order(self) -> list[Change]:
        """Return the changes that wait, in an order that keeps the file valid after each."""
        changes = [(offset, data) for (offset, _), data in self._pending.items()]
        if not any(data[:4] == b"GCOL" for _, data in changes):
            return sorted(changes, key=self._commit_order)
        # A new text attribute takes the old one out of the heap, so neither the heap nor the
        # header that points into it may come first. They go in one write.
        start = min(offset for offset, _ in changes)
        stop = max(offset + len(data) for offset, data in changes)
        return [(start, self._read_with_pending_changes(start, stop - start))]

    def commit(self, flush: Callable[[], None], sync: bool = True) -> None:
        """Apply the changes that wait, stage by stage. After a failure the file is still valid.

        `flush` makes HDF5 write what it holds.
        """
        self._is_flushing = True
        flush()
        self._is_flushing = False
        if self._failure:
            raise self._failure
        try:
            if (end := os.fstat(self._descriptor).st_size) < self._size:
                self._put(end, bytes(self._size - end))
            for (stage, _), changes in itertools.groupby(self._in_safe_order(), self._commit_order):
                if sync and stage != _DATA:
                    self._sync()
                for offset, data in changes:
                    self._put(offset, data)
            if sync:
                self._sync()
        except OSError as error:
            self._failure = error
            raise
        self._pending.clear()
        self._committed_size = self._size

    def close(self) -> None:
        """Close the file, and drop the changes that have not been committed."""
        os.close(self._descriptor)
