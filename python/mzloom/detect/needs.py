"""The memory and disk that detection will need, estimated from the files' sizes."""

import re
from collections.abc import Sequence
from pathlib import Path

from mzloom._text import read_bytes
from mzloom.engine.memory import Needs
from mzloom.errors import InputError

RUN_BASE_BYTES = 30e6
"""The grid and the buffers of one run, however small."""
CENTROID_BYTES_PER_BYTE, PROFILE_BYTES_PER_BYTE = 1.4, 0.3
"""For each byte of a file. Profile points are reduced to centroids as they are read."""
DISK_SHARE = 0.55
"""Of that memory, which a run leaves in the result folder."""
COMPRESSION_RATIO = 3
"""A cautious figure for spectra under gzip or bzip2."""
HEAD_BYTES = 1 << 18
"""Enough of a file to reach its first spectrum."""
_PROFILE = re.compile(rb'MS:1000128|centroided="0"')


def estimate_needs(files: Sequence[Path]) -> Needs:
    sizes = [_unpacked_size(file) for file in files]
    is_profile = _looks_profile(files[sizes.index(max(sizes))])
    factor = PROFILE_BYTES_PER_BYTE if is_profile else CENTROID_BYTES_PER_BYTE
    return Needs(RUN_BASE_BYTES + factor * max(sizes), DISK_SHARE * factor * sum(sizes))


def _unpacked_size(file: Path) -> int:
    try:
        return file.stat().st_size * (COMPRESSION_RATIO if file.suffix in (".gz", ".bz2") else 1)
    except OSError:
        return 0  # The reader will name the fault, and the other runs go on.


def _looks_profile(file: Path) -> bool:
    try:
        return bool(_PROFILE.search(read_bytes(file, HEAD_BYTES)))
    except InputError:
        return False
