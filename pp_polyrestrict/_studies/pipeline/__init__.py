"""The stages that every study goes through: options, read, solve, certify, cross-check, report."""
