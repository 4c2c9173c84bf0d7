"""Files that appear whole or not at all."""

import glob
import io
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any


def _lock_of(scratch: Path) -> Path:
    return scratch.with_name(scratch.name + ".lock")


@contextmanager
def claimed(scratch: Path) -> Iterator[bool]:
    """Whether nobody else was using `scratch`. The system ends the claim if its process dies."""
    from filelock import FileLock, Timeout

    with ExitStack() as stack:
        try:
            if scratch.parent.is_dir():
                stack.enter_context(FileLock(_lock_of(scratch), timeout=0))
            is_free = True
        except Timeout:
            is_free = False
        except (OSError, NotImplementedError):  # Without locks, what exists may be in use.
            is_free = not scratch.exists()
        try:
            yield is_free
        finally:
            stack.close()
            if is_free:
                with suppress(OSError):
                    _lock_of(scratch).unlink()


def abandoned(folder: Path, pattern: str) -> Iterator[Path]:
    """The scratch files or folders of killed writers, each claimed while it is handled."""
    for scratch in list(folder.glob(pattern)):
        if scratch.suffix != ".lock":
            with claimed(scratch) as is_free:
                if is_free:
                    yield scratch


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """A scratch path that becomes `path` only if the block ends without an error."""
    for left in abandoned(path.parent, f".{glob.escape(path.stem)}.{'[0-9a-f]' * 8}.partial*"):
        with suppress(OSError):
            left.unlink()
    scratch = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    with claimed(scratch):
        try:
            yield scratch
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


class GuardedFile(io.FileIO):
    """A file for HDF5 and GDAL, which crash or say nothing when a write fails, as on a full disk.

    They never see the failure: what could not be written is held in memory until they have
    finished, or until the caller stops them. `check` then raises it.
    """

    def __init__(self, path: Path | str, mode: str = "w+") -> None:
        super().__init__(path, mode.replace("b", ""))
        self.failure: OSError | None = None
        self._held: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        view, start = memoryview(data).cast("B"), self.tell()
        try:
            done = 0
            while not self.failure and done < len(view):
                done += super().write(view[done:])
        except OSError as error:
            self.failure = error
        if self.failure:
            self._held.append((start, bytes(view)))
            self.seek(start + len(view))
        return len(view)

    def _end(self) -> int:
        return max(start + len(data) for start, data in self._held)

    def seek(self, offset: int, whence: int = 0) -> int:
        if whence == io.SEEK_END and self._held:
            return super().seek(max(super().seek(0, whence), self._end()) + offset)
        return super().seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        view, first = memoryview(buffer).cast("B"), self.tell()
        count = super().readinto(view) or 0
        if not self._held:
            return count
        view[count:] = bytes(len(view) - count)
        for start, data in self._held:
            if (low := max(start, first)) < (high := min(start + len(data), first + len(view))):
                view[low - first : high - first] = data[low - start : high - start]
        self.seek(first + len(view))
        return len(view)

    def read(self, size: int | None = -1) -> bytes:
        if not self._held or size is None or size < 0:
            return super().read(size)
        self.readinto(buffer := bytearray(size))
        return bytes(buffer)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self, *_: Any) -> None:
        if self.failure:
            raise self.failure
