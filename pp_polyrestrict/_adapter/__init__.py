"""Net to model and back: the one place that knows pandapower's tables."""
