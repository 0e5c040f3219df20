"""The stages that every study passes through: options, read, solve, certify, cross-check, report."""

from .result import Result
from .study import Study

__all__ = ["Result", "Study"]
