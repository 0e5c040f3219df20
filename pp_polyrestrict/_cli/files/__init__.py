"""Nets in pandapower's JSON and Excel files, and results in CSV."""

from .csv_file import csv_text
from .guards import MAX_BYTES, FileError
from .reading import load
from .writing import check_writable, save, save_csv

__all__ = ["MAX_BYTES", "FileError", "check_writable", "csv_text", "load", "save", "save_csv"]
