"""The stages that run the nonlinear flow: shedding, trial, capture and simulate, in this order."""
