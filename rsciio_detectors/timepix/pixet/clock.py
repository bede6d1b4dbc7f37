"""The clock of a Timepix3.

A hit's time of arrival (ToA) counts 25 ns. Its fine time (FToA) counts back from there in
sixteenths of that, which are the ticks here.
"""

from fractions import Fraction

TICKS_PER_TOA = 16
NS_PER_TICK = Fraction(25, TICKS_PER_TOA)
