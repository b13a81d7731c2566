"""The memory allocators."""

import ctypes
import os
import platform

THREADS_PER_ARENA = 2
"""By default each thread gets an arena, which keeps what the thread has freed from all the others.
Tasks come and go with their threads, so sharing saves a quarter of the memory. glibc gets two at
least, since two threads in one wait for each other."""
KEPT_BYTES, KEPT_MILLISECONDS = 32 << 20, 3000
"""Freed memory that is kept for the next table. Fresh pages cost more than most work on them."""
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
"""The parameters' numbers in glibc's malloc.h."""


def share_arenas(threads: int) -> None:
    """For a process that runs nothing but mzloom. Call this before polars is imported. What the
    user has set stays."""
    arenas = max(1, threads // THREADS_PER_ARENA)
    # polars has its own jemalloc. Its "muzzy" pages are free, yet count as resident.
    options = f"narenas:{arenas},dirty_decay_ms:{KEPT_MILLISECONDS},muzzy_decay_ms:0"
    os.environ.setdefault("_RJEM_MALLOC_CONF", options)
    for variable, parameter, value in (
        ("MALLOC_ARENA_MAX", _M_ARENA_MAX, max(arenas, min(threads, 2))),
        ("MALLOC_MMAP_THRESHOLD_", _M_MMAP_THRESHOLD, KEPT_BYTES),
        ("MALLOC_TRIM_THRESHOLD_", _M_TRIM_THRESHOLD, KEPT_BYTES),
    ):
        if _has_glibc() and variable not in os.environ:
            ctypes.CDLL(None).mallopt(parameter, value)


def release_free_memory() -> None:
    """Give back what the core has freed. polars, with its own allocator, could not use it."""
    if _has_glibc():
        ctypes.CDLL(None).malloc_trim(0)


def _has_glibc() -> bool:
    return platform.system() == "Linux" and platform.libc_ver()[0] == "glibc"
