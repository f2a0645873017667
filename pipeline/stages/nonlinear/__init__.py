"""What the stages that run the nonlinear flow are made of."""
