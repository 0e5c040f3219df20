"""The most power that each place can take on its own. `capacities` is the way in."""
