"""Save a file, whole or not at all."""

import contextlib
import errno
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path

import pandapower as pp

from .guards import FileError

_FORMATS = {".json": "pandapower JSON", ".csv": "CSV", ".geojson": "GeoJSON"}


def check_writable(path: Path, *suffixes: str) -> None:
    """This tries what saving will do, so that no solve is wasted."""
    if path.suffix.lower() not in suffixes:
        formats = " or ".join(_FORMATS[suffix] for suffix in suffixes)
        raise FileError(f"The output is {formats}, so {path} should end in {' or '.join(suffixes)}.")
    target = _target(path)
    with _partial_file(path) as partial:
        partial.touch()
        try:
            mode = target.stat().st_mode
        except FileNotFoundError:
            target.touch(exist_ok=False)  # only the file system knows which names it allows
            target.unlink()
            return
        if not stat.S_ISREG(mode):
            raise OSError(errno.EEXIST, "it is a folder, or not a plain file")
        if not os.access(target, os.W_OK):
            raise OSError(errno.EACCES, "it is read-only")


def save(net: pp.pandapowerNet, path: Path) -> None:
    _write(pp.to_json(net), path, "utf-8")


def save_csv(text: str, path: Path) -> None:
    """Text beyond ASCII gets a byte-order mark, without which Excel reads it in the local code page."""
    encoding = "utf-8" if text.isascii() else "utf-8-sig"
    _write(f"{text}\n", path, encoding)


def save_geojson(text: str, path: Path) -> None:
    _write(f"{text}\n", path, "utf-8")


def _write(text: str, path: Path, encoding: str) -> None:
    target = _target(path)
    with _partial_file(path) as partial:
        partial.write_text(text, encoding=encoding)
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)


def _target(path: Path) -> Path:
    """The file that a path leads to. Replacing that keeps a link to it."""
    return Path(os.path.realpath(path))


@contextlib.contextmanager
def _partial_file(path: Path) -> Iterator[Path]:
    """A scratch file beside the one that `path` leads to. It has a short name, however long the other is."""
    target = _target(path)
    partial = target.parent / f".{uuid.uuid4().hex[:12]}.tmp"
    try:
        yield partial
    except OSError as error:
        why = "its folder does not exist" if error.errno == errno.ENOENT else error.strerror
        raise FileError(f"Cannot write {path}: {why}. Choose another output.") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
