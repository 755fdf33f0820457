"""Compiling the kernels' product through cffi, into DOLFINx's cache.

It is not collective, since a rank may have no cells. A rank compiles in a folder of its own and
then renames the library, so no other ever sees half of one.
"""

import hashlib
import importlib.machinery
import tempfile
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import cffi
import dolfinx

from dolfinx_symts._fenics.forms import jit_defaults
from dolfinx_symts._tensor.kernels.compiled import Compiler

_DECLARATION = f"void product(long long{', void *' * 9});"
_REPAYING_POINTS = 2e7
"""NumPy takes as long for this many points as the compiler does."""

_EXPECTED_PRODUCTS = 25
"""An operator that has had a first product can expect this many more."""

_loaded: dict[Path, Callable[..., None] | None] = {}
_visited: dict[Path, float] = defaultdict(float)


def compiler(jit_options: Mapping[str, Any]) -> Compiler:
    """Return what compiles with these options, once the work repays it."""

    @cache
    def library(source: str) -> tuple[Path, list[str]]:
        options = dolfinx.jit.get_options(jit_defaults(jit_options))
        flags = list(options["cffi_extra_compile_args"])
        key = hashlib.sha256(repr((source, flags)).encode()).hexdigest()
        name = f"libsymts_{key[:32]}{importlib.machinery.EXTENSION_SUFFIXES[0]}"
        return Path(options["cache_dir"]) / name, flags

    def compiled(source: str, points: float) -> Callable[..., None] | None:
        path, flags = library(source)
        if path not in _loaded:
            _visited[path] += points
            if path.exists() or _visited[path] + _EXPECTED_PRODUCTS * points > _REPAYING_POINTS:
                _loaded[path] = _load(path, source, flags)
        return _loaded.get(path)

    return compiled


def _load(path: Path, source: str, flags: list[str]) -> Callable[..., None] | None:
    name = path.name.partition(".")[0]
    try:
        if not path.exists():
            builder = cffi.FFI()
            builder.cdef(_DECLARATION)
            builder.set_source(name, source, extra_compile_args=flags)
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                Path(builder.compile(folder)).replace(path)
        loader = importlib.machinery.ExtensionFileLoader(name, str(path))
        specification = importlib.machinery.ModuleSpec(name, loader, origin=str(path))
        module = loader.create_module(specification)
    except (cffi.VerificationError, OSError, ImportError):
        return None  # Without a compiler or a cache to write to, NumPy does the same.
    return lambda count, *arrays: module.lib.product(count, *map(module.ffi.from_buffer, arrays))
