"""Files that are whole or absent."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only once it is whole and on the disk.

    A symbolic link is followed, and a file that is replaced hands on its permissions. A device or a pipe cannot be
    replaced, so it is written to directly.
    """
    path = Path(path)
    if path.exists() and not path.is_file():
        yield path
        return
    target = Path(os.path.realpath(path))
    if target.is_symlink():
        raise OSError(f"cannot write {path}: its symbolic links form a loop")
    if not target.parent.is_dir():
        folder = target.parent if path.is_symlink() else path.parent
        raise FileNotFoundError(f"cannot write {path}: there is no folder {folder}")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    try:
        # The old file may be private, so nobody else can read the new one until it has the old one's permissions.
        partial.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            _copy_permissions(target, partial)
        partial.replace(target)
    except OSError as error:
        if str(error.filename) != str(partial):
            raise
        was_removed = isinstance(error, FileNotFoundError)
        cause = "another program removed the unfinished file or its folder" if was_removed else error.strerror
        raise OSError(error.errno, f"cannot write {path}: {cause}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    """Give `new` the mode and the access lists of `old`, and its group and owner as far as this user may."""
    if hasattr(os, "chown"):
        status = old.stat()
        with contextlib.suppress(OSError):
            os.chown(new, -1, status.st_gid)
            os.chown(new, status.st_uid, -1)
    # Some file systems have no permissions to set. The times that come with them are set back to now.
    with contextlib.suppress(PermissionError):
        shutil.copystat(old, new)
        os.utime(new)
