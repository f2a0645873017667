"""The stages that work on a user's own matrices."""
