"""Compiling kernels with Numba, and the machine operations that they share.

Only modules of kernels import this one, and readers import those on first use. The operations
and the cache use Numba's internals, which is why pyproject.toml bounds its version.
"""

import hashlib
import os
import pickle
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NoReturn, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, serialize
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

from .imports import deferring_import, pausing_collection
from .io.errors import Function

U: Any = np.uint64
"""Unsigned values index arrays without a check for negative indices, and shift in zeros."""

Word = Any
"""A machine integer in a kernel."""

_BYTE = ir.IntType(8)
_WORD = ir.IntType(64)


@cache
def _edition() -> str:
    """Return a digest of all that any kernel is compiled from.

    Numba notices a change only to the file that a kernel is in, and not to what that imports.
    Modules of kernels import nothing of this package but each other and this one.
    """
    digest = hashlib.sha256(os.environ.get("NUMBA_BOUNDSCHECK", "").encode())
    for path in (Path(__file__), *sorted(Path(__file__).parent.parent.rglob("*kernels.py"))):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


class _CheckedFiles:
    """Numba's files of one kernel, with a checksum, since damaged machine code would be run."""

    def __init__(self, files: Any) -> None:
        self._files = files

    def save(self, key: Any, compiled: Any) -> None:
        content = serialize.dumps((numba.__version__, key, compiled))
        self._files.save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        entry = self._files.load(key)
        if entry is None:
            return None
        digest, content = entry
        if hashlib.sha256(content).digest() != digest:
            return None
        version, saved_key, compiled = pickle.loads(content)
        # Numba writes its index first. After a failed write, that may name another entry's file.
        if version != numba.__version__ or saved_key != key:
            return None
        return compiled

    def flush(self) -> None:
        self._files.flush()


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """A cache whose faults cost only the time to compile again."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba sets itself up here. It imports SciPy's BLAS only to see that it is there.
            with pausing_collection(), deferring_import("scipy.linalg.cython_blas"):
                return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise any type
            with suppress(OSError):
                self.flush()  # or a damaged index would stay
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # the disk is full, or the index is still damaged
            super().save_overload(sig, data)


def _refuse_uncompiled(*_: object, **__: object) -> NoReturn:
    """Stand in for a kernel, whose machine operations and overflows Python does not have."""
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but rsciio-detectors needs compiled code for this; "
        "unset it, or set it to 0"
    )


def kernel(function: Function, **more: Any) -> Function:
    """Compile a function on first use, to run without the GIL and be cached on disk."""
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse_uncompiled)
    function.__qualname__ += f"_{_edition()}"  # which names its files in the cache
    # No kernel allocates, so none needs the runtime that counts references to arrays.
    options = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**options, **more)(function)
    with suppress(RuntimeError):  # neither the install nor the user's cache folder is writable
        dispatcher._cache = _KernelCache(function)
    return cast(Function, dispatcher)


def reordering_kernel(function: Function) -> Function:
    """Compile a kernel whose sums of floats may be taken in any order, and so several at once."""
    return kernel(function, fastmath={"reassoc"})


def inlined(function: Function) -> Function:
    """Make a small function a part of each kernel that calls it, which also compiles sooner."""
    return cast(Function, numba.njit(inline="always")(function))


def _load(context: Any, builder: Any, signature: Any, args: Any, kind: Any, width: int) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        for edge in (offset, builder.add(offset, offset.type(width - 1))):
            cgutils.do_boundscheck(context, builder, edge, array.nitems)
    address = builder.bitcast(builder.gep(array.data, [offset]), kind.as_pointer())
    return builder.load(address, align=1)


def _load_word(typing_context: Any, data: Any, offset: Any) -> Any:
    """Return the 8 bytes at any offset of a contiguous byte array, little-endian."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _load(context, builder, signature, args, _WORD, 8)

    return types.uint64(data, offset), generate


def _byte_mask(typing_context: Any, data: Any, offset: Any, low: Any, high: Any) -> Any:
    """Return one bit for each of the 64 bytes at an offset: whether low <= byte <= high."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # LLVM makes slow code of one vector of 64 bytes on processors whose registers have 32.
        vector = ir.VectorType(_BYTE, 32)
        lanes = ir.Constant(ir.VectorType(ir.IntType(32), 32), None)

        def spread(value: Any) -> Any:
            first = builder.insert_element(vector(None), builder.trunc(value, _BYTE), _WORD(0))
            return builder.shuffle_vector(first, first, lanes)

        def half(skipped: int) -> Any:
            place = args[0], builder.add(args[1], _WORD(skipped))
            above = builder.sub(
                _load(context, builder, signature, place, vector, 32), spread(args[2])
            )
            within = builder.icmp_unsigned("<=", above, spread(builder.sub(args[3], args[2])))
            bits = builder.zext(builder.bitcast(within, ir.IntType(32)), _WORD)
            return builder.shl(bits, _WORD(skipped))

        return builder.or_(half(0), half(32))

    return types.uint64(data, offset, types.int64, types.int64), generate


def _prefetch(typing_context: Any, array: Any, position: Any) -> Any:
    """Ask for an element of a flat array to be brought into the cache, to be written soon."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), _BYTE.as_pointer())
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(1), flag(3), flag(1)])
        return context.get_dummy_value()

    return types.void(array, types.uint64), generate


def _quotient(typing_context: Any, number: Any, inverse: Any) -> Any:
    """Divide a number, given the divisor's `reciprocal`. Their product must be below 2**63."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.IntType(128)
        factors = (builder.zext(word, wide) for word in (builder.add(args[0], _WORD(1)), args[1]))
        return builder.trunc(builder.lshr(builder.mul(*factors), wide(64)), _WORD)

    return types.uint64(types.uint64, types.uint64), generate


def reciprocal(divisor: int) -> Word:
    """Return what `quotient` needs to divide by `divisor`."""
    return U((2**64 - 1) // divisor)


def _word_operation(emit: Any) -> Any:
    def operation(typing_context: Any, word: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return emit(builder, args[0])

        return types.uint64(types.uint64), generate

    return intrinsic(operation)


load_word: Any = intrinsic(_load_word)
byte_mask: Any = intrinsic(_byte_mask)
prefetch: Any = intrinsic(_prefetch)
quotient: Any = intrinsic(_quotient)
swap_bytes = _word_operation(lambda builder, word: builder.bswap(word))
count_ones = _word_operation(lambda builder, word: builder.ctpop(word))
trailing_zeros = _word_operation(lambda builder, word: builder.cttz(word, cgutils.false_bit))
leading_zeros = _word_operation(lambda builder, word: builder.ctlz(word, cgutils.false_bit))
