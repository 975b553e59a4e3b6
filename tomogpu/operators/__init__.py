"""The protocol that the solvers work with, and the projector."""
