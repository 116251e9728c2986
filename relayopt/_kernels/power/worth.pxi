# What one stream earns at a price: the most of weight ln(1 + x) - cost x over its SNR x.
#
# The best x is the water level of the paper's (54) and (55). For a relayed stream we depart: the
# paper takes the lower of two levels, (56) to (59), and we take one level from the summed cost.
#
# Needs: nothing.

cdef inline double worth(double cost, double weight) noexcept nogil:
    if cost >= weight:
        return 0
    cdef double ratio = cost / weight
    return weight * (ratio - 1 - log(ratio))
