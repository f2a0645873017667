"""One file for each stage, their order, and the runner that takes a case through them."""
