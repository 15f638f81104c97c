"""One writer for each path, through a hidden file that exists only while it is locked.

The operating system holds the lock, so it ends with its process however that ends.
"""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nsgp.storage.atomic import beside

# An attempt is repeated only if another writer has just finished, so this many means contention.
_ATTEMPTS = 100
_FLAGS = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
_descriptors: set[int] = set()


@contextmanager
def held(path: Path) -> Iterator[bool]:
    """Lock `path`, and yield whether that could be done. `FileExistsError` if another has it."""
    name = beside(path, "lock")
    try:
        descriptor = _acquire(name)
    except BlockingIOError:
        raise FileExistsError(
            f"another run is writing {path}; wait for it, or choose another path"
        ) from None
    except OSError as error:
        error.add_note(f"{path} cannot be written, because no file can be made in its folder.")
        raise
    if descriptor is None:
        yield False
        return
    _descriptors.add(descriptor)
    try:
        yield True
    finally:
        if descriptor in _descriptors:
            _descriptors.remove(descriptor)
            _release(name, descriptor)


def _acquire(name: Path) -> int | None:
    for _ in range(_ATTEMPTS):
        try:
            descriptor, created = _create(name), True
        except FileExistsError:
            try:
                descriptor, created = _open(name), False
            except FileNotFoundError:
                continue
            except OSError as error:
                # Every lock that `_create` makes is a file that anybody can read.
                if error.errno not in (errno.EACCES, errno.ELOOP) or not _remove(name):
                    return None
                continue
        try:
            _lock(descriptor)
        except BlockingIOError:
            os.close(descriptor)
            raise
        except OSError:  # the file system has no locks
            os.close(descriptor)
            if created:
                _remove(name)
            return None
        # The last holder may have removed the file between its opening and its locking here.
        if _is_at(name, descriptor):
            return descriptor
        os.close(descriptor)
    raise BlockingIOError


def _create(name: Path) -> int:
    descriptor = os.open(name, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o644)
    if hasattr(os, "fchmod"):
        with suppress(OSError):
            # Whoever may write in the folder must be able to take over after a kill.
            os.fchmod(descriptor, 0o644 | name.parent.stat().st_mode & 0o022)
    return descriptor


def _open(name: Path) -> int:
    try:
        return os.open(name, os.O_RDWR | _FLAGS)  # NFS locks only what is open for writing
    except (PermissionError, IsADirectoryError):
        return os.open(name, os.O_RDONLY | _FLAGS)


def _lock(descriptor: int) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno == errno.EACCES:  # how Windows and SMB say that it is taken
            raise BlockingIOError from error
        raise


def _is_at(name: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(os.lstat(name), os.fstat(descriptor))
    except OSError:
        return False


def _remove(name: Path) -> bool:
    with suppress(OSError):
        name.unlink(missing_ok=True)
        return True
    return False


def _release(name: Path, descriptor: int) -> None:
    # Removed while locked, or it could be the next writer's. Windows removes only a closed file.
    if _is_at(name, descriptor):
        _remove(name)
    os.close(descriptor)
    if sys.platform == "win32":
        _remove(name)


def _after_fork() -> None:
    # A child shares its parent's locks, and would keep them after the parent was killed.
    while _descriptors:
        os.close(_descriptors.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
