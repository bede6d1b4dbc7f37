"""The kernel that turns the records of a log into a plain table of numbers."""

from ...core.jit import kernel
from ...core.types import Array

_TAB, _LF, _CR, _SPACE, _QUOTE, _COMMA, _ZERO, _NINE, _SEMICOLON, _OPEN, _CLOSE = b'\t\n\r ",09;[]'
_LOWER_F, _LOWER_CASE = ord("f"), 32


@kernel
def flatten(
    text: Array, length: int, decimal_commas: bool, headers: Array, lines: Array
) -> tuple[int, int, int]:
    """Rewrite whole lines in place, so that each bracket is a line and all else is blank.

    `headers` gets the start and stop of each ``Frame`` line, and the number of pixels before it.
    `lines` gets, for each pixel, where its line starts. Return the numbers of headers and of
    pixels, and the start of the first line that is malformed, or -1.
    """
    frames = pixels = position = line = before_line = 0
    inside = filled = False
    while position < length:
        character = text[position]
        if character == _LF or character == _CR:
            if inside:
                break
            line, before_line = position + 1, pixels
        elif inside:
            if character == _CLOSE:
                if not filled:
                    break
                text[position], inside = _LF, False
                lines[pixels] = line
                pixels += 1
            elif character == _OPEN:
                break
            elif character == _COMMA:
                if not (decimal_commas and _ZERO <= text[position + 1] <= _NINE):
                    text[position] = _SPACE
            elif _ZERO <= character <= _NINE:
                filled = True
        elif character == _OPEN:
            text[position], inside, filled = _SPACE, True, False
        elif character in (_SPACE, _TAB, _COMMA, _SEMICOLON, _QUOTE):
            text[position] = _SPACE
        elif character | _LOWER_CASE == _LOWER_F and pixels == before_line:
            headers[frames, 0] = position
            while position < length and text[position] != _LF and text[position] != _CR:
                text[position] = _SPACE
                position += 1
            headers[frames, 1], headers[frames, 2] = position, pixels
            frames += 1
            continue
        else:
            break
        position += 1
    if inside or position < length:
        return frames, before_line, line
    return frames, pixels, -1
