# What one stream earns at given prices. Every search and every pricing of groups asks here.
#
# A stream at the SNR x carries ln(1 + x) nats, each worth `weight`, and each unit of x costs
# `cost`. Its Lagrangian value is the most of weight ln(1 + x) - cost x for x from 0 to the cap.
#
# The best x is the water level of the paper's (54) and (55). For a relayed stream we depart: the
# paper takes the lower of two levels, (56) to (59), and we take one level from the summed cost.
#
# Needs: nothing.

cdef double LARGEST_PRODUCT = 1e100  # of terms 1 + x that share one logarithm: more may overflow
cdef double SMALLEST_DIVISOR = 1e-300  # stands for 0
cdef double SAME_VALUE = 1e-12  # values this close are equal, or rounding could swap them for ever
cdef double LARGEST_DRAW = 1e60  # an SNR under 1e-60 at full power is planned as 1e-60

cdef struct Load:  # what a stream draws from the budgets, each of which counts as 1
    double draw1  # on the BS's budget of phase 1, for each unit of SNR
    double draw2  # the same on the budget of its kind
    double weight
    int kind

cdef struct Cap:  # the most that one stream carries; both are infinite if there is no cap
    double snr
    double rate  # ln(1 + snr)


cdef inline Cap cap_at(double snr) noexcept nogil:
    return Cap(snr, log1p(snr))


cdef inline double best_snr(double cost, double weight, Cap cap) noexcept nogil:
    return min((weight - cost) / cost, cap.snr) if weight > cost else 0


cdef inline double stream_value(double cost, double weight, Cap cap) noexcept nogil:
    if cost >= weight:
        return 0
    if weight - cost > cost * cap.snr:
        return weight * cap.rate - cost * cap.snr
    cdef double ratio = cost / weight
    return weight * (ratio - 1 - log(ratio))
