"""A check of TIFF's LZW codes. imagecodecs trusts some of them, and a wrong one can crash it."""

from ..core.jit import kernel
from ..core.types import Array

TABLE_SIZE = 4096

_CLEAR, _END, _FIRST_FREE = 256, 257, 258
_NARROWEST, _WIDEST = 9, 12


@kernel
def expands_to(data: Array, length: int, size: int, table: Array) -> bool:
    """Tell whether a strip of `length` bytes has only defined codes, which give `size` bytes.

    `data` is followed by `PADDING` bytes. `table` is room for the lengths of `TABLE_SIZE` strings.
    """
    bit = total = previous = 0
    free, width = _FIRST_FREE, _NARROWEST
    while bit + width <= 8 * length:
        at = bit >> 3
        window = data[at] << 16 | data[at + 1] << 8 | data[at + 2]
        code = window >> (24 - width - (bit & 7)) & ((1 << width) - 1)
        if bit == 0 and code != _CLEAR:
            return False
        bit += width
        # Some encoders give the end code the wrong width, so the last code may be anything.
        if code == _END or (total == size and 8 * length - bit < 8):
            break
        if code == _CLEAR:
            free, width, previous = _FIRST_FREE, _NARROWEST, 0
            continue
        if previous:
            if free == TABLE_SIZE:
                return False
            table[free] = previous + 1
            free += 1
            if free + 1 == 1 << width and width < _WIDEST:
                width += 1
        # Without an end code after it, imagecodecs can misread the last string.
        if code >= free or 8 * length - bit < _NARROWEST:
            return False
        previous = 1 if code < _CLEAR else table[code]
        total += previous
    return total == size
