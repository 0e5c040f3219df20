"""The search over whole-number decisions. `choice` is the interface, and `taps` that of tap changers and shunts."""
