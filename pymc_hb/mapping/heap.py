"""Keep a worker's memory quick to reuse, from one tile to the next."""

import ctypes
import os
import platform
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_DASK_TRIM_THRESHOLD = "65536"


@cache
def reuse_freed_memory() -> None:
    """Undo Dask's default for glibc, under which each sweep gets its arrays anew from the system.

    That makes a worker much slower. These are the values that glibc reaches when it is left alone.
    """
    is_default = os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASK_TRIM_THRESHOLD
    if is_default and platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        set_option(_M_MMAP_THRESHOLD, 2**25)
        set_option(_M_TRIM_THRESHOLD, 2**26)
