"""The limits of float64."""

import sys

EPS = sys.float_info.epsilon
# These stand in for zero and for infinity, so that 0 / 0 and 0 * inf come to zero.
TINY, HUGE = 1e-300, 1e300
