"""The memory and disk that detection and libraries will need, estimated from the files' sizes."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from mzloom._text import read_bytes
from mzloom.engine.memory import Needs
from mzloom.errors import InputError
from mzloom.io.paths import is_thermo
from mzloom.io.spectral_library import PIECE_BYTES, is_spectral_library

RUN_BASE_BYTES = 30e6
"""The grid and the buffers of one run, however small."""
CENTROID_BYTES_PER_BYTE, PROFILE_BYTES_PER_BYTE = 1.4, 0.3
"""For each byte of a file. Profile points are reduced to centroids as they are read."""
THERMO_BYTES_PER_BYTE = 0.9
"""A .raw file takes at least 16 bytes for a centroid, where compressed mzML takes about 10."""
DISK_SHARE = 0.55
"""Of that memory, which a run leaves in the result folder."""
COMPRESSION_RATIO = 3
"""A cautious figure for spectra under gzip or bzip2."""
HEAD_BYTES = 1 << 18
"""Enough of a file to reach its first spectrum."""
LIBRARY_BYTES_PER_BYTE = 40
"""For each byte of a library's text that is held at once: a whole list, or a piece of spectra."""
LIBRARY_DISK_SHARE = 0.5
"""Of a library's text, which its peaks and names take in the cache."""
_PROFILE = re.compile(rb'MS:1000128|centroided="0"')


def estimate_needs(files: Sequence[Path], libraries: Sequence[Path] = ()) -> Needs:
    sizes = [_unpacked_size(file) for file in files]
    factor = _bytes_per_byte(files[sizes.index(max(sizes))])
    held = [
        min(_unpacked_size(file), PIECE_BYTES)
        if is_spectral_library(file)
        else _unpacked_size(file)
        for file in libraries
    ]
    return Needs(
        RUN_BASE_BYTES + factor * max(sizes),
        DISK_SHARE * factor * sum(sizes) + LIBRARY_DISK_SHARE * sum(map(_unpacked_size, libraries)),
        library_memory=LIBRARY_BYTES_PER_BYTE * max(held, default=0),
    )


def _unpacked_size(file: Path) -> int:
    try:
        return file.stat().st_size * (COMPRESSION_RATIO if file.suffix in (".gz", ".bz2") else 1)
    except OSError:
        return 0  # The reader will name the fault, and the other runs go on.


def _bytes_per_byte(file: Path) -> float:
    if is_thermo(file):
        return THERMO_BYTES_PER_BYTE
    with suppress(InputError):
        if _PROFILE.search(read_bytes(file, HEAD_BYTES)):
            return PROFILE_BYTES_PER_BYTE
    return CENTROID_BYTES_PER_BYTE
