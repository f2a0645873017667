"""What the controller and simulate stages do for a stable flow with disturbances."""
