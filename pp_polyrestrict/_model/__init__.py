"""The per-unit feeder, the problem and the power flow. numpy and scipy only."""
