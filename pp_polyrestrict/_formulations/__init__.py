"""The power flow equations in several forms, each with its proof, behind the one interface in `interface`."""
