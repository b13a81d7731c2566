"""Where proteases cut."""

import polars as pl

from mzloom._frozen import frozen


@frozen
class Enzyme:
    residues: str
    not_before: str = ""
    cuts_after: bool = True

    def digest(self, sequence: pl.Expr) -> pl.Expr:
        """A list of the fully cleaved peptides, in their order. A stop codon ends one too."""
        cut = sequence.str.replace_all(f"([{self.residues}])", "$1 " if self.cuts_after else " $1")
        if self.not_before:
            cut = cut.str.replace_all(f" {self.not_before}", self.not_before, literal=True)
        return cut.str.extract_all("[A-Z]+")


ENZYMES = {
    "trypsin": Enzyme("KR", "P"),
    "trypsin/p": Enzyme("KR"),
    "lys-c": Enzyme("K"),
    "lys-n": Enzyme("K", cuts_after=False),
    "arg-c": Enzyme("R", "P"),
    "asp-n": Enzyme("D", cuts_after=False),
    "glu-c": Enzyme("E", "P"),
    "chymotrypsin": Enzyme("FWYL", "P"),
}
