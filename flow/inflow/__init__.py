"""An inflow whose speed changes in time, at a fixed viscosity."""
