"""Modification sites: their probabilities, and their places in proteins."""
