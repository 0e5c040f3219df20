"""Nets in pandapower's JSON and Excel files."""

from .guards import MAX_BYTES, FileError
from .reading import load
from .writing import check_writable, save

__all__ = ["MAX_BYTES", "FileError", "check_writable", "load", "save"]
