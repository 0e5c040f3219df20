"""Time series for the net's columns."""

from .series import Profiles, read_profiles
from .step_length import has_times, step_findings, step_length_h

__all__ = ["Profiles", "has_times", "read_profiles", "step_findings", "step_length_h"]
