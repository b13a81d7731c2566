"""The share of entrapment proteins after the built-in search, over several simulated cohorts.

python benches/entrapment.py COHORT...
"""

import sys
import tempfile
import warnings
from pathlib import Path

import mzloom

ENTRAPMENT_TAG = "_ENTRP"
"""The simulator's name for the proteins that are in the FASTA and in no sample."""


def main():
    warnings.simplefilter("ignore")
    false, reported = 0, 0
    for cohort in map(Path, sys.argv[1:]):
        with tempfile.TemporaryDirectory() as out:
            given = {"fasta": cohort / "proteins.fasta", "design": cohort / "design.tsv"}
            result = mzloom.run(cohort, out, search=True, report=False, **given)
            groups = result.proteins.collect()["protein_group"].unique()
        found = groups.str.ends_with(ENTRAPMENT_TAG).sum()
        print(f"{cohort.name}: {found} of {len(groups)}", flush=True)
        false, reported = false + found, reported + len(groups)
    print(f"In all: {false} of {reported}, or {false / reported:.2%}")


if __name__ == "__main__":
    main()
