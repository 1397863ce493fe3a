"""Keeping two commands from writing one output at once."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path


def _is_open_as(folder: Path, descriptor: int) -> bool:
    """Whether the folder is still the one that was opened, and has not been removed or made anew."""
    try:
        return os.path.samestat(os.fstat(descriptor), folder.stat())
    except FileNotFoundError:
        return False


@contextlib.contextmanager
def sole_use(folder: Path, output: Path) -> Iterator[None]:
    """Hold the folder of an output's parts, or raise an OSError if another command does.

    The system frees the folder when its holder ends, even if that is killed. Windows and some network drives cannot
    lock a folder, and there the command goes ahead.
    """
    if sys.platform == "win32":
        yield
        return
    import fcntl

    in_use = OSError(f"another command is writing {output}; wait until it ends, or choose another --output")
    folder.mkdir(exist_ok=True)
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except FileNotFoundError:
        raise in_use from None
    with contextlib.ExitStack() as stack:
        stack.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if isinstance(error, BlockingIOError):
                raise in_use from None
        if not _is_open_as(folder, descriptor):
            raise in_use
        try:
            yield
        finally:
            if _is_open_as(folder, descriptor) and not any(folder.iterdir()):
                folder.rmdir()
