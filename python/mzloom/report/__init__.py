"""The quality report, saved figures, and charts for notebooks."""
