"""The search for the largest box of active powers that can be proved."""
