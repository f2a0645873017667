"""From the matrices that a user gave to those of an index-2 system."""
