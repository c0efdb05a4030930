"""Markov chains over the inclusion indicators of variable selection."""
