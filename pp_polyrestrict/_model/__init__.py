"""The network and the problem in physical terms, in per unit. numpy and scipy only."""
