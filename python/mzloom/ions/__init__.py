"""The quantities of identified ions in each run, with match between runs (MBR)."""
