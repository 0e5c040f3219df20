"""The power flow equations, radial and nodal, behind the one interface in `interface`. They prove nothing."""
