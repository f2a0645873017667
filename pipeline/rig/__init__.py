"""What is done with a finished run before its feedback goes to a rig: verify, and export."""
