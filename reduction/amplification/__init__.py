"""How much a system can amplify: a harmonic forcing, or an initial perturbation."""
