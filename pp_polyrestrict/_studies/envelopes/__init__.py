"""Operating envelopes: the study, and what `run_profiles` needs of it for each time step."""

from .answer import Envelopes, Rule, envelope_purpose
from .study import operating_envelopes

__all__ = ["Envelopes", "Rule", "envelope_purpose", "operating_envelopes"]
