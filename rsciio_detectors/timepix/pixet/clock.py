"""The clock of a Timepix3.

A hit's time of arrival (ToA) counts 25 ns. Its fine time (FToA) counts back from there in
sixteenths of that, which are the ticks here.
"""

from fractions import Fraction

NS_PER_TOA = 25
SECONDS_PER_TOA = NS_PER_TOA / 1e9
TICKS_PER_TOA = 16
NS_PER_TICK = Fraction(NS_PER_TOA, TICKS_PER_TOA)
