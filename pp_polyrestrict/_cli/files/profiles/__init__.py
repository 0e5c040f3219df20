"""Cases and a plant's shape in CSV files: `text` splits a file into cells, and `frames` says what they stand for."""

from .frames import load_cases, load_shape

__all__ = ["load_cases", "load_shape"]
