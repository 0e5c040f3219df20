"""From an answer to `res_*` and labelled tables, and the cross-check."""
