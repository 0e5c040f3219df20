"""From the tables to the problem."""
