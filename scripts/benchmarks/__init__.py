"""Stillwake beside its peers. Every figure is a ratio of times taken in one run."""
