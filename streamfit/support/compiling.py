"""How kernels are compiled: without the GIL, cached on disk, with arithmetic in the order written.

No fast-math flag is set. Given that freedom, a kernel loaded from the cache can round differently from one
just compiled, and the same events would give different models.
"""

import hashlib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.types import unliteral

from streamfit.support.numba_pipeline import KernelCompiler, PartCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# For each compiled function, by id: its own source file and those of everything that it calls.
_SOURCE_FILES: dict[int, frozenset[str]] = {}

# The last of these, if any, is asked to put a missing kernel in the cache, by module, name and signature.
compilers: list[Callable[[str, str, Any], None]] = []


@cache
def _digest(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


def _compile(function: Function, **options: Any) -> Function:
    # numba notices a change only in a kernel's own file. Naming the cache entry after the files of
    # everything it calls keeps stale machine code from surviving an upgrade. A bare number has no
    # file, so a kernel may import a constant only from a module whose functions it also calls.
    files = {inspect.getfile(function), __file__, inspect.getfile(KernelCompiler)}
    for name in function.__code__.co_names:
        used = function.__globals__.get(name)
        files |= _SOURCE_FILES.get(id(used), frozenset())
        if str(getattr(used, "__module__", "")).startswith("streamfit."):
            files.add(inspect.getfile(sys.modules[used.__module__]))
    function.__qualname__ += "_" + hashlib.sha256(b"".join(sorted(map(_digest, files)))).hexdigest()[:8]
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    is_part = options.get("no_cpython_wrapper", False)
    options["pipeline_class"] = PartCompiler if is_part else KernelCompiler
    try:
        compiled = numba.njit(cache=not is_part, **options)(function)
        _tolerate_cache_write_errors(compiled)
        _offer_to_compilers(compiled)
    except RuntimeError:
        warnings.warn(
            "no writable folder for compiled kernels, so each start compiles them again; "
            "set NUMBA_CACHE_DIR to a writable folder",
            stacklevel=1,
        )
        compiled = numba.njit(**options)(function)
    _ignore_constants(compiled)
    _SOURCE_FILES[id(compiled)] = frozenset(files)
    return cast(Function, compiled)


def _ignore_constants(compiled: Any) -> None:
    """numba would compile a function afresh for each constant that it is called with."""
    if (template_for := getattr(compiled, "get_call_template", None)) is not None:
        compiled.get_call_template = lambda arguments, named: template_for(
            tuple(map(unliteral, arguments)), named
        )


def _tolerate_cache_write_errors(compiled: Any) -> None:
    """numba raises if it cannot write its cache, although the kernel is compiled and ready."""
    store = getattr(compiled, "_cache", None)
    if store is None:
        return
    save = store.save_overload

    def save_or_warn(*arguments: Any) -> None:
        try:
            save(*arguments)
        except OSError as error:
            warnings.warn(f"compiled kernels cannot be cached: {error.strerror}", stacklevel=1)

    store.save_overload = save_or_warn


def _offer_to_compilers(compiled: Any) -> None:
    """Ask before numba takes its global lock, so that other threads can load their kernels meanwhile."""
    store = getattr(compiled, "_cache", None)
    read_index = getattr(getattr(store, "_cache_file", None), "_load_index", None)
    index_key = getattr(store, "_index_key", None)
    if store is None or read_index is None or index_key is None:
        return
    compile_here, function = compiled.compile, compiled.py_func

    def compile_or_load(signature: Any) -> Any:
        # The lock is ours only while this kernel is compiled as part of another.
        if (
            global_compiler_lock.is_locked()
            or index_key(signature, compiled.targetctx.codegen()) in read_index()
        ):
            return compile_here(signature)
        for compile_elsewhere in compilers[-1:]:
            compile_elsewhere(function.__module__, function.__name__, signature)
        with _alone_with(Path(store.cache_path, f"{function.__module__}.{function.__name__}.lock")):
            return compile_here(signature)

    compiled.compile = compile_or_load


@contextmanager
def _alone_with(path: Path) -> Iterator[None]:
    """Wait for any other process that is compiling this kernel, which can then be loaded."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):  # without a lock, both compile it
            import fcntl

            fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX)
        yield


def kernel(function: Function) -> Function:
    """Compile a function that Python or another kernel calls."""
    return _compile(function, _nrt=True)


def part(function: Function) -> Function:
    """As `kernel`, for a function that only kernels call, and that neither makes nor returns an array.

    With no Python wrapper it compiles faster, and with no references to count it runs faster.
    """
    return _compile(function, no_cpython_wrapper=True, _nrt=False)


def allocating_part(function: Function) -> Function:
    """As `part`, for a function that makes or returns an array."""
    return _compile(function, no_cpython_wrapper=True, _nrt=True)


def inlined(function: Function) -> Function:
    """Compile a small `part` of an inner loop into its callers."""
    return _compile(function, forceinline=True, no_cpython_wrapper=True, _nrt=False)
