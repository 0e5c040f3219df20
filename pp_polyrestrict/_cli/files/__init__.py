"""Nets in pandapower's JSON and Excel files, profiles and needs in CSV, and results in CSV and GeoJSON."""

from .csv_file import csv_text
from .geojson_file import bus_places, geojson_text
from .guards import MAX_BYTES, FileError
from .needs_file import load_needs
from .profiles import load_cases, load_shape
from .reading import load
from .writing import check_writable, save, save_csv, save_geojson

__all__ = [
    "MAX_BYTES",
    "FileError",
    "bus_places",
    "check_writable",
    "csv_text",
    "geojson_text",
    "load",
    "load_cases",
    "load_needs",
    "load_shape",
    "save",
    "save_csv",
    "save_geojson",
]
