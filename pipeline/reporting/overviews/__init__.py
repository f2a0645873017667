"""The pages and the words of sweeps and schedules, which span many runs."""
