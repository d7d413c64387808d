"""Moves this process's memory into huge pages.

A train's engine has left the processor's caches by the time of its next frame. With ordinary pages
most of its objects then cost a walk of the page tables too, which is slow in a virtual machine.
"""

import ctypes
from collections.abc import Iterator
from pathlib import Path

HUGE_PAGE_BYTES = 2 << 20
_MADV_COLLAPSE = 25


def collapse() -> Iterator[None]:
    """Each step moves one page. Linux before 6.1 refuses, and the memory stays as it is."""
    madvise = ctypes.CDLL(None).madvise
    madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    for line in Path("/proc/self/maps").read_bytes().splitlines():
        span, permissions, _, _, inode, *_ = line.split()
        if permissions == b"rw-p" and inode == b"0":
            start, end = (int(address, 16) for address in span.split(b"-"))
            first = start + -start % HUGE_PAGE_BYTES
            for page in range(first, end - HUGE_PAGE_BYTES + 1, HUGE_PAGE_BYTES):
                if madvise(page, HUGE_PAGE_BYTES, _MADV_COLLAPSE) == 0:
                    yield
