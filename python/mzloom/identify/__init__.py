"""From search results to accepted PSMs, peptides and protein groups."""
