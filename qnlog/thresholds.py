"""Statistical thresholds and constants that several modules share. One that a single module uses stands there."""

# Many devices, and pairs of them, are tested, so a single test must be this many standard errors out.
ERRORS_OUT = 4.0
# With fewer values, a mean is too far from normal for its standard error to mean much.
MIN_SAMPLE = 30
# With fewer blocks of time, their spread is in doubt by over a quarter.
MIN_BLOCKS_FOR_A_SPREAD = 8
# An assumption is violated by an effect of this share. A smaller one moves predictions by less than their own error.
NOTABLE_EFFECT = 0.2
# A squared coefficient of variation this near 1 changes waits by under a tenth.
AS_GOOD_AS_EXPONENTIAL = 0.15
# Rounded timestamps make about this share of jobs seem to end before their turn came.
MAX_SHARE_OUT_OF_TURN = 0.02
# A column is of a kind if this share of its values is. The rest may be blanks, notices or broken lines.
NEARLY_ALL = 0.9
# A load or a time that is this many times another differs from it by more than a real system drifts.
CLEARLY_MORE = 1.5
# A throughput of this share of the ceiling has as good as reached it.
NEARLY_SATURATED = 0.9

# The upper end of a 95% interval.
UPPER_QUANTILE = 0.975
# The median size of a standard normal value.
MEDIAN_DEVIATION = 0.6745
# The variance of a - 2b + c, for independent values whose own is 1.
SECOND_DIFFERENCE_VARIANCE = 6
