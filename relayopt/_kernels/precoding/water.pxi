# Water-filling under one budget: the powers p that maximise the sum of w ln(1 + p / floor).
#
# Needs: nothing.

cdef struct Mode:
    double floor  # 1 / gain; infinite for a mode that must stay off
    double weight
    double power


cdef void pour(Mode* modes, size_t count, double total) noexcept nogil:
    """Levels count from the lowest floor, so that a faint channel loses no digits."""
    cdef size_t i, wet, before = 0
    cdef double lowest = INFINITY, level = INFINITY, volume, width
    for i in range(count):
        modes[i].power = modes[i].floor / modes[i].weight if modes[i].weight > 0 else INFINITY
        lowest = min(lowest, modes[i].power)
    while lowest < INFINITY:
        volume, width, wet = total, 0, 0
        for i in range(count):
            if modes[i].power - lowest < level:
                volume += modes[i].weight * (modes[i].power - lowest)
                width += modes[i].weight
                wet += 1
        if wet == before:
            break
        level, before = min(level, volume / width), wet
    for i in range(count):
        volume = level - (modes[i].power - lowest)
        modes[i].power = modes[i].weight * volume if volume > 0 else 0


cdef double poured_rate(Mode* modes, size_t count, double total) noexcept nogil:
    cdef double rate = 0
    cdef size_t i
    pour(modes, count, total)
    for i in range(count):
        if modes[i].power:
            rate += modes[i].weight * log1p(modes[i].power / modes[i].floor)
    return rate
