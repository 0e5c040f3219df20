"""The nodal equations: any admittance matrix, so loops, held voltages and three phases."""
