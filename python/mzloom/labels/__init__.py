"""Runs that hold several samples: isobaric tags, SILAC and dimethyl labels."""
