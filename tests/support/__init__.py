"""Nets and an independent judge, shared by the tests and the benchmarks."""
