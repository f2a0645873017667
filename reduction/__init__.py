"""Krylov bases, reduced models and their responses."""
