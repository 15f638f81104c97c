"""Replacing a file all at once, durably, and with the permissions that it had."""

import errno
import hashlib
import os
import re
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nsgp.errors import warn

# With a suffix this stays within 143 bytes, the least that a file system in use allows a name.
_LONGEST_NAME_BYTES = 110
_ACLS = ("system.posix_acl_access", "system.nfs4_acl")
_UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}


def beside(path: Path, suffix: str) -> Path:
    """The hidden file `.NAME.suffix`. A long name is replaced by its hash."""
    name = os.fsencode(path.name)
    short = path.name if len(name) <= _LONGEST_NAME_BYTES else hashlib.sha256(name).hexdigest()
    return path.with_name(f".{short}.{suffix}")


def remove_partials(path: Path) -> None:
    """Remove what killed writers left. Only the holder of the lock knows that they are dead."""
    pattern = re.compile(re.escape(beside(path, "partial").name) + "(-[0-9a-f]{16})?")
    with suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(path.parent)):
            with suppress(OSError):
                os.unlink(path.with_name(name))


@contextmanager
def replacing(path: Path, content: memoryview) -> Iterator[None]:
    """Write `content` beside `path`, and put it in its place unless the block raises."""
    # A name of its own, newly created: no other writer shares it, and no link is followed.
    partial = beside(path, f"partial-{secrets.token_hex(8)}")
    try:
        old = path.stat()
    except FileNotFoundError:
        old = None
    mode = 0o666 if old is None else old.st_mode & 0o600
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None and hasattr(os, "fchown"):
                _copy_permissions(path, old, file.fileno())
            file.write(content)
            file.flush()
            _sync(file.fileno())
        yield
        os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()
    _sync_folder(path)


def _copy_permissions(path: Path, old: os.stat_result, descriptor: int) -> None:
    """Open a private file to those whom `path` is open to, or to fewer where that is refused."""
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError):
            os.fchown(descriptor, owner, group)
    mode, acls = stat.S_IMODE(old.st_mode) & 0o777, _acls(path)
    if os.fstat(descriptor).st_gid != old.st_gid:
        # The group's rights would pass to another group, so it gets only what everybody had.
        everybody = 0 if _ACLS[0] in acls else mode & mode >> 3 & 0o7
        mode, acls = mode & 0o700 | everybody * 0o011, {}
    try:
        if _ACLS[0] in _acls(descriptor):  # inherited from the folder
            os.removexattr(descriptor, _ACLS[0])
        for name, value in acls.items():
            os.setxattr(descriptor, name, value)
    except OSError:
        mode &= 0o700
    # An NFSv4 ACL implies the mode, and would be rewritten by setting it.
    if stat.S_IMODE(os.fstat(descriptor).st_mode) != mode:
        with suppress(OSError):  # FAT and some network mounts have no modes
            os.fchmod(descriptor, mode)


def _acls(file: Path | int) -> dict[str, bytes]:
    found = {}
    for name in _ACLS if hasattr(os, "getxattr") else ():
        with suppress(OSError):
            found[name] = os.getxattr(file, name)
    return found


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def _sync_folder(path: Path) -> None:
    """Make the rename survive a power cut, where a folder can be opened and synced."""
    try:
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EBADF):
            warn(
                f"{path} is written, but its folder could not be synced: {error}. A power cut "
                "could still lose it, so copy it to another disk if it matters",
                UserWarning,
            )
