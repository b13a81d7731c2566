"""The search keeps to the threads and the memory that its process is given."""

import subprocess
import sys

import pytest
from mzloom.search.sage import is_installed

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Linux's limits")

SCRIPT = """
import resource
from pathlib import Path

import numpy as np, polars as pl, psutil
from mzloom import _native
from mzloom.search.database import SearchSpace, target_proteins
from mzloom.search.sage import SageIndex
from mzloom.search.size import index_bytes
from mzloom.search.stages import index_memory
from mzloom.settings import resolve

letters = np.random.default_rng(0).choice(list("ACDEFGHKLMNPQRSTVWY"), (300, 400))
fasta = pl.DataFrame({"accession": map(str, range(300)), "sequence": map("".join, letters)})
settings, process = resolve({"search.specificity": "none"}), psutil.Process()
targets, space = target_proteins(fasta, ""), SearchSpace.of(settings.search)
assert index_bytes(targets, space) > 2e9

with _native.threads(37):
    before = process.num_threads()
    SageIndex(targets.head(1).with_row_index("protein"), space, "by")
    assert process.num_threads() - before >= 37

resource.setrlimit(resource.RLIMIT_AS, (process.memory_info().vms + 2 * 10**9, -1))
assert index_memory(Path(), fasta, settings, 1e12, True)[0] < 1e9
"""


@pytest.mark.skipif(not is_installed(), reason="Sage is not installed")
def test_the_index_obeys_the_threads_and_a_limit_of_the_address_space():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
