"""The search for the positions of taps and shunts."""
