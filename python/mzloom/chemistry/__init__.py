"""Peptides and their modifications."""
