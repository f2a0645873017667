"""The parts of a time step that flows about one base flow can share."""
