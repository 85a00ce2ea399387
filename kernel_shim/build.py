"""Describes the C extension to cffi. Paths are relative to the project's root, where the build runs."""

from pathlib import Path

from cffi import FFI

_FOLDER = Path("kernel_shim")

# A device whose operations are Python functions, for views that no application depends on.
_CALLBACKS = """
extern "Python" int view_read(void *self, void *buffer, uint64_t offset, uint64_t length, int nowait);
extern "Python" int view_write(void *self, const void *buffer, uint64_t offset, uint64_t length);
extern "Python" int view_zero(void *self, uint64_t offset, uint64_t length, int keep_allocated);
extern "Python" int view_flush(void *self);
extern "Python" int64_t view_seek(void *self, uint64_t offset, int want_hole);
"""

builder = FFI()
builder.cdef("".join((_FOLDER / name).read_text() for name in ("api.h", "heads_api.h")) + _CALLBACKS)
builder.set_source(
    "volrep.kernel_shim._native",
    '#include "shim.h"',
    sources=sorted(str(path) for path in _FOLDER.glob("*.c")),
    depends=sorted(str(path) for path in _FOLDER.glob("*.h")),
    include_dirs=[str(_FOLDER)],
    define_macros=[("_FILE_OFFSET_BITS", "64")],
    extra_compile_args=["-std=gnu11", "-O2", "-pthread"],
    extra_link_args=["-pthread"],
)
