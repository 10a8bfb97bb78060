"""Replacing a file in one step."""

import os
import stat

import pytest

from gpytorch_cuts._files import replacing
from gpytorch_cuts._sampling.checkpoint import Checkpoint


def write(path, content):
    with replacing(path) as file:
        file.write(content)


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o777])
def test_permissions_and_links_stay(mode, tmp_path):
    path, link = tmp_path / "file", tmp_path / "link"
    path.write_bytes(b"old")
    path.chmod(mode)
    link.symlink_to(path)
    with replacing(link) as file:
        assert not stat.S_IMODE(os.fstat(file.fileno()).st_mode) & ~mode
        file.write(b"new")
    assert link.is_symlink() and path.read_bytes() == b"new" and stat.S_IMODE(path.stat().st_mode) == mode


def test_a_new_file_has_the_usual_permissions(tmp_path):
    write(tmp_path / "ours", b"")
    (tmp_path / "usual").write_bytes(b"")
    assert (tmp_path / "ours").stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_what_cannot_be_replaced_is_left_alone(tmp_path, monkeypatch):
    with pytest.raises(IsADirectoryError, match="not a regular file"):
        write(tmp_path, b"")
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        write(tmp_path / "absent" / "file", b"")
    write(tmp_path / "file", b"old")
    with pytest.raises(TypeError):
        write(tmp_path / "file", "not bytes")
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # root may write anything
    with pytest.raises(PermissionError, match="read-only"):
        write(tmp_path / "file", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_folder_is_synced_once_it_holds_the_new_name(tmp_path, monkeypatch):
    synced = []

    def note(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            synced.append(os.listdir(descriptor))

    monkeypatch.setattr(os, "fsync", note)
    Checkpoint(tmp_path / "runs" / "checkpoint", b"").close()
    assert synced == [["checkpoint"], ["runs"]]
    write(tmp_path / "file", b"")
    assert sorted(synced[2]) == ["file", "runs"]


def test_a_drive_that_cannot_sync_folders_still_saves(tmp_path, monkeypatch):
    def refuse(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError("Invalid argument")

    monkeypatch.setattr(os, "fsync", refuse)
    write(tmp_path / "file", b"new")
    assert (tmp_path / "file").read_bytes() == b"new"
