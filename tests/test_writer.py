"""Saving keeps permissions, locks without litter, and is durable."""

import contextlib
import errno
import os
import stat
import struct
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
import tables

import nsgp
from nsgp.fit import result_of
from nsgp.fitting.files import contents
from nsgp.storage import layout, lock
from nsgp.storage.writer import Writer

fcntl = pytest.importorskip("fcntl")
root = pytest.mark.skipif(os.geteuid() != 0, reason="needs to act as several users")
NOBODY = 65534
ACL = "system.posix_acl_access"


@pytest.fixture(scope="module")
def fit():
    return tables.laplace(tables.model())


@pytest.fixture
def path(fit):
    """A saved fit in a folder that everybody may write in, unlike pytest's own."""
    mask = os.umask(0o022)
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        fit.save(Path(folder, "fit.h5"))
        yield Path(folder, "fit.h5")
    os.umask(mask)


@contextlib.contextmanager
def colleague():
    groups = os.getgroups()
    os.setgroups([])
    os.setegid(NOBODY)
    os.seteuid(NOBODY)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups(groups)


def mode(file):
    return stat.S_IMODE(os.stat(file).st_mode)


def failing(code):
    def fail(*arguments):
        raise OSError(code, os.strerror(code))

    return fail


def assert_alone_and_whole(path, fit):
    assert os.listdir(path.parent) == [path.name]
    tables.assert_same_draws(nsgp.load(path), fit)


def set_acl(file, name=ACL):
    """user::rw-, user:nobody:r--, group::---, mask::r--, other::---"""
    entries = [(1, 6, -1), (2, 4, NOBODY), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    value = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(file, name, value)
    except (OSError, AttributeError):
        pytest.skip("needs POSIX ACLs")
    return value


@pytest.mark.parametrize("wanted", [0o600, 0o664, 0o440], ids=oct)
def test_the_mode_is_kept_and_never_exceeded(fit, path, monkeypatch, wanted):
    assert mode(path) == 0o644
    path.chmod(wanted)
    real, created = os.open, []

    def watched(name, *arguments):
        descriptor = real(name, *arguments)
        created.extend([mode(descriptor)] * ("partial" in str(name)))
        return descriptor

    monkeypatch.setattr(os, "open", watched)
    fit.save(path, overwrite=True)
    assert (mode(path), created) == (wanted, [wanted & 0o600])
    assert_alone_and_whole(path, fit)


@root
def test_the_owner_and_group_are_kept(fit, path):
    os.chown(path, 1234, 4321)
    fit.save(path, overwrite=True)
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 4321)


@root
def test_a_groups_rights_do_not_pass_to_another(fit, path):
    path.chmod(0o664)
    with colleague():
        fit.save(path, overwrite=True)
    assert (path.stat().st_gid, mode(path)) == (NOBODY, 0o644)


def test_an_acl_is_kept_or_the_file_is_private(fit, path, monkeypatch):
    value = set_acl(path)
    fit.save(path, overwrite=True)
    assert (os.getxattr(path, ACL), mode(path)) == (value, 0o640)
    monkeypatch.setattr(os, "setxattr", failing(errno.EPERM))
    fit.save(path, overwrite=True)
    assert mode(path) == 0o600


def test_a_folders_acl_reaches_only_new_files(fit, path):
    set_acl(path.parent, "system.posix_acl_default")
    fit.save(path, overwrite=True)
    fit.save(path.with_name("new"))
    assert ACL not in os.listxattr(path)
    assert ACL in os.listxattr(path.with_name("new"))


def test_a_file_system_without_permissions(fit, path, monkeypatch):
    for name in ("fchmod", "fchown"):
        monkeypatch.setattr(os, name, failing(errno.EPERM))
    fit.save(path, overwrite=True)
    assert_alone_and_whole(path, fit)


def test_a_link_is_written_through(fit, path, tmp_path):
    (link := tmp_path / "link").symlink_to(path)
    path.write_bytes(b"")
    path.chmod(0o600)
    with Writer(path, True), pytest.raises(FileExistsError, match="another run"):
        fit.save(link, overwrite=True)
    fit.save(link, overwrite=True)
    assert link.is_symlink() and mode(path) == 0o600
    assert_alone_and_whole(path, fit)


def test_links_at_the_hidden_names_are_not_followed(fit, path, tmp_path, monkeypatch):
    (other := tmp_path / "other").write_text("kept")
    for suffix in ("lock", "partial"):
        path.with_name(f".fit.h5.{suffix}").symlink_to(other)
    fit.save(path, overwrite=True)
    assert_alone_and_whole(path, fit)
    monkeypatch.setattr("secrets.token_hex", lambda _: "known")
    path.with_name(".fit.h5.partial-known").symlink_to(other)
    with pytest.raises(FileExistsError):
        fit.save(path, overwrite=True)
    assert (other.read_text(), mode(other)) == ("kept", 0o644)


def test_a_pipe_is_not_replaced(fit, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="a pipe"):
        fit.save(tmp_path / "pipe", overwrite=True)


@pytest.mark.parametrize("start", ["a" * 254, "é" * 127], ids=["ascii", "accents"])
def test_the_longest_names(fit, tmp_path, start):
    with Writer(tmp_path / f"{start}1", False):
        fit.save(tmp_path / f"{start}2")
        with pytest.raises(FileExistsError, match="another run"):
            fit.save(tmp_path / f"{start}1")
    assert_alone_and_whole(tmp_path / f"{start}2", fit)


def test_a_refusal_or_a_failure_leaves_nothing(fit, path, monkeypatch):
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fit.save(path)
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    with pytest.raises(OSError, match="intact"):
        fit.save(path, overwrite=True)
    assert_alone_and_whole(path, fit)


@root
@pytest.mark.parametrize("left", [0o644, 0o600], ids=oct)
@pytest.mark.parametrize("sticky", [False, True])
def test_another_users_leftovers_do_not_block(fit, path, left, sticky):
    path.unlink()
    path.parent.chmod(0o777 | stat.S_ISVTX * sticky)
    for suffix in ("lock", "partial", "partial-0123456789abcdef"):
        path.with_name(f".fit.h5.{suffix}").touch(left)
    with colleague():
        fit.save(path)
    assert len(os.listdir(path.parent)) == (4 if sticky else 1)
    tables.assert_same_draws(nsgp.load(path), fit)


@root
def test_another_users_run_does_block(fit, path):
    os.umask(0o077)
    with Writer(path, True), colleague(), pytest.raises(FileExistsError, match="another run"):
        fit.save(path, overwrite=True)


def test_a_lock_on_a_removed_file_does_not_count(path, monkeypatch):
    """Between the second writer's open and its lock, the first ends and a third begins."""
    first, third, flock = Writer(path, True).__enter__(), Writer(path, True), fcntl.flock

    def late(*arguments):
        monkeypatch.undo()
        first.__exit__()
        third.__enter__()
        flock(*arguments)

    monkeypatch.setattr(fcntl, "flock", late)
    with pytest.raises(FileExistsError, match="another run"):
        Writer(path, True).__enter__()
    third.__exit__()


def test_the_lock_is_held_until_its_file_is_gone(path, monkeypatch):
    remove, refused = lock._remove, []

    def contested(name):
        monkeypatch.undo()
        with pytest.raises(FileExistsError, match="another run") as error:
            Writer(path, True).__enter__()
        refused.append(error)
        return remove(name)

    with Writer(path, True):
        monkeypatch.setattr(lock, "_remove", contested)
    assert refused


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_killed_runs_child_does_not_keep_its_lock(fit, path):
    (started, start), (ended, end) = os.pipe(), os.pipe()
    if not (run := os.fork()):
        try:
            os.close(end)
            with Writer(path, True):
                if os.fork():
                    os.kill(os.getpid(), 9)
                os.write(start, b".")
                os.read(ended, 1)
        finally:
            os._exit(0)
    os.close(start)
    try:
        assert os.waitpid(run, 0)[1] == 9 and os.read(started, 1)
        fit.save(path, overwrite=True)
        assert_alone_and_whole(path, fit)
    finally:
        for descriptor in (started, ended, end):
            os.close(descriptor)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_two_writers_without_locks_leave_a_whole_file(fit, path, monkeypatch, code):
    other, both, fsync = tables.laplace(fit.model, 500), threading.Barrier(2), os.fsync
    monkeypatch.setattr(fcntl, "flock", failing(code))
    monkeypatch.setattr(os, "fsync", lambda descriptor: (both.wait(60), fsync(descriptor)))
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(lambda each: each.save(path, overwrite=True), (fit, other)))
    assert_alone_and_whole(path, other if nsgp.load(path).draws["sd"].size == 500 else fit)


def test_a_file_that_appears_meanwhile_is_not_overwritten(fit, tmp_path):
    with Writer(tmp_path / "fit.h5", False) as slow:
        (tmp_path / "fit.h5").write_text("theirs")
        with pytest.raises(FileExistsError, match="overwrite=True"):
            slow.write(contents(result_of(fit)))
    assert (tmp_path / "fit.h5").read_text() == "theirs"


def test_the_file_is_synced_before_the_rename_and_the_folder_after(fit, tmp_path, monkeypatch):
    path, synced = tmp_path / "fit.h5", []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    fit.save(path)
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


@pytest.mark.filterwarnings("error")
def test_a_folder_that_cannot_be_synced(fit, path, monkeypatch):
    def only_files(code):
        return lambda fd: stat.S_ISDIR(os.fstat(fd).st_mode) and failing(code)()

    monkeypatch.setattr(os, "fsync", only_files(errno.EINVAL))
    fit.save(path, overwrite=True)
    monkeypatch.setattr(os, "fsync", only_files(errno.EIO))
    with pytest.warns(UserWarning, match="could not be synced"):
        fit.save(path, overwrite=True)
    assert_alone_and_whole(path, fit)


def test_stale_metadata_does_not_stop_a_save(fit, tmp_path, monkeypatch):
    for name in ("numpy", "formulaic"):
        (tmp_path / f"{name}-0.1.dist-info").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    layout._version.cache_clear()
    fit.save(tmp_path / "fit.h5")
    with h5py.File(tmp_path / "fit.h5") as file:
        assert file.attrs["numpy_version"] == np.__version__
