# Water-filling under one budget: the powers p that maximise the sum of w ln(1 + p / floor), with
# each p / floor at most a cap. A mode gets w level - floor, clipped to that range.
#
# Needs: nothing.

# Capped choices tie in rate. This share of the rate is the most that saving power counts for.
cdef double TIE_BREAK = 1e-9

cdef struct Mode:
    double floor  # 1 / gain; infinite for a mode that must stay off
    double weight
    double power
    double threshold  # the level above which it is active
    bint capped


cdef inline Mode mode_of(double floor, double weight) noexcept nogil:
    return Mode(floor, weight, 0, INFINITY, False)


cdef double fill_uncapped_modes(Mode* modes, size_t count, double total) noexcept nogil:
    """Returns the level. Depths count from the lowest threshold, so faint modes lose no digits."""
    cdef size_t i, active, before = 0
    cdef double lowest = INFINITY, depth = INFINITY, volume, width, above
    for i in range(count):
        modes[i].threshold = INFINITY
        if modes[i].weight > 0 and not modes[i].capped:
            modes[i].threshold = modes[i].floor / modes[i].weight
        lowest = min(lowest, modes[i].threshold)
    while lowest < INFINITY:
        volume, width, active = total, 0, 0
        for i in range(count):
            if modes[i].threshold - lowest < depth:
                volume += modes[i].weight * (modes[i].threshold - lowest)
                width += modes[i].weight
                active += 1
        if active == before or not active:
            break
        depth, before = min(depth, volume / width), active
    for i in range(count):
        if not modes[i].capped:
            above = depth - (modes[i].threshold - lowest)
            modes[i].power = modes[i].weight * above if above > 0 else 0
    return lowest + depth


cdef double water_fill_modes(
    Mode* modes, size_t count, double total, double most_snr
) noexcept nogil:
    """Returns the level. What a capped mode gives back only raises it, so it stays capped."""
    cdef size_t i
    cdef double level = INFINITY
    cdef bint again = True
    for i in range(count):
        modes[i].capped = False
    while again:
        level, again = fill_uncapped_modes(modes, count, total), False
        for i in range(count if most_snr < INFINITY else 0):
            if not modes[i].capped and modes[i].power > most_snr * modes[i].floor:
                modes[i].power, modes[i].capped, again = most_snr * modes[i].floor, True, True
                total = max(total - modes[i].power, 0.0)
    return level


cdef double water_filled_rate(
    Mode* modes, size_t count, double total, double most_snr
) noexcept nogil:
    """The weighted rate in nats, raised by a trace for power that the caps leave unspent."""
    cdef double rate = 0, spent = 0
    cdef size_t i
    water_fill_modes(modes, count, total, most_snr)
    for i in range(count):
        if modes[i].power:
            rate += modes[i].weight * log1p(modes[i].power / modes[i].floor)
            spent += modes[i].power
    return rate if most_snr == INFINITY else rate * (1 + TIE_BREAK * (1 - spent / total))
