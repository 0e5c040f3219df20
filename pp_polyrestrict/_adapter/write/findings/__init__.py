"""What a study assumed or left out, where its answer depends on that.

`net` has what the tables show before there is an answer, `situations` what the cases and outages add to that, `answer`
what only an answer shows, and `three_phase` where a plain `pp.runpp_3ph` will differ.
"""

from .answer import answer_findings, unsearched_findings
from .net import OTHER_Q, net_findings, series_findings, split_findings, unread_cells, unsupplied, untracked_energy
from .situations import cut_off_findings, situation_findings
from .three_phase import exchange_findings, phase_findings

__all__ = [
    "OTHER_Q",
    "answer_findings",
    "cut_off_findings",
    "exchange_findings",
    "net_findings",
    "phase_findings",
    "series_findings",
    "situation_findings",
    "split_findings",
    "unread_cells",
    "unsearched_findings",
    "unsupplied",
    "untracked_energy",
]
