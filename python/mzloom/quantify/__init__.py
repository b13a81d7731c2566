"""From identified ions to the quantities of ions, peptides and proteins."""
