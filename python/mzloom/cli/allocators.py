"""Settings of the memory allocators, for a process that runs nothing but mzloom."""

import ctypes
import os
import platform

THREADS_PER_ARENA = 2
"""By default each thread gets an arena, which keeps what the thread has freed from all the others.
Tasks come and go with their threads, so sharing saves a quarter of the memory."""
_M_ARENA_MAX = -8
"""The parameter's number in glibc's malloc.h."""


def share_arenas(threads: int) -> None:
    """Call this before polars is imported. What the user has set stays."""
    arenas = max(1, threads // THREADS_PER_ARENA)
    # polars has its own jemalloc. Its "muzzy" pages are free, yet count as resident.
    os.environ.setdefault("_RJEM_MALLOC_CONF", f"narenas:{arenas},muzzy_decay_ms:0")
    if _has_glibc() and "MALLOC_ARENA_MAX" not in os.environ:
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, arenas)


def _has_glibc() -> bool:
    return platform.system() == "Linux" and platform.libc_ver()[0] == "glibc"
