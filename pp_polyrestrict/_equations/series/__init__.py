"""Power flows for the many cases of a series, on one shared Jacobian. Arrays have a row for each power flow."""
