"""Where a flow's devices may go, and what a loop does with them. `control` searches the sites."""
