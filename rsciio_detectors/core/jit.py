"""Compiling kernels with Numba, and the machine operations that they share.

Only modules of kernels import this one, and readers import those on first use.
"""

from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .errors import Function

U: Any = np.uint64
"""Unsigned values index arrays without a check for negative indices, and shift in zeros."""

Word = Any
"""A machine integer in a kernel."""

_BYTE, _WORD = ir.IntType(8), ir.IntType(64)


def kernel(function: Function) -> Function:
    """Compile a function on first use, to run without the GIL and be cached on disk."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return cast(Function, numba.njit(**options)(function))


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
        vector = ir.VectorType(_BYTE, 64)
        lanes = ir.Constant(ir.VectorType(ir.IntType(32), 64), None)

        def spread(value: Any) -> Any:
            first = builder.insert_element(vector(None), builder.trunc(value, _BYTE), _WORD(0))
            return builder.shuffle_vector(first, first, lanes)

        above = builder.sub(_load(context, builder, signature, args, vector, 64), spread(args[2]))
        within = builder.icmp_unsigned("<=", above, spread(builder.sub(args[3], args[2])))
        return builder.bitcast(within, _WORD)

    return types.uint64(data, offset, types.int64, types.int64), generate


def _word_operation(emit: Any) -> Any:
    def operation(typing_context: Any, word: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return emit(builder, args[0])

        return types.uint64(types.uint64), generate

    return intrinsic(operation)


load_word: Any = intrinsic(_load_word)
byte_mask: Any = intrinsic(_byte_mask)
swap_bytes = _word_operation(lambda builder, word: builder.bswap(word))
count_ones = _word_operation(lambda builder, word: builder.ctpop(word))
trailing_zeros = _word_operation(lambda builder, word: builder.cttz(word, cgutils.false_bit))
leading_zeros = _word_operation(lambda builder, word: builder.ctlz(word, cgutils.false_bit))
