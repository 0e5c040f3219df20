"""Time series for the net's columns."""

from .series import Profiles, read_profiles
from .step_length import step_findings, step_length_h

__all__ = ["Profiles", "read_profiles", "step_findings", "step_length_h"]
