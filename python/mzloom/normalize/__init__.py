"""Runs on one scale, by their ions or their clusters, and clusters corrected by the QC runs."""
