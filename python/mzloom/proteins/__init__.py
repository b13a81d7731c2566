"""From each run's ions to each sample's peptides and proteins. No spectra are needed."""
