"""One connection request. `study` is the way in."""
