"""Choices that the whole engine makes alike, on its scale of 0 to 255."""

# Choice: standard errors beyond which something is no chance. Noise gets there once in 15,000.
SIGNIFICANT = 4.0
# Choice: the sigma, in pixels, of a local mean. It averages some 30 values.
NEARBY = 1.5
# Choice: values that fix a statistic to a hundredth, so that no more need be read.
ENOUGH = 20_000
# Choice: the share of its mean that a noise variance is never taken to fall below.
FLOOR = 0.01
# Choice: the variance that is left in the surest fill.
LEAST_ERROR = 0.02
# Choice: the weight of a filled value against a known one. A fill is smoother than the truth.
FILLED_WEIGHT = 0.1
# Choices: the values in a batch that is to stay in the cache, and in one that bounds memory.
IN_CACHE, AT_ONCE = 2**18, 2**22
