# Types and small tools that every kernel uses.
#
# Needs: nothing.

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, exp, expm1, fabs, log, log1p, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcmp, memcpy, memset
from libcpp cimport bool
from libcpp.algorithm cimport binary_search, find, lower_bound, partial_sort, sort, unique
from libcpp.atomic cimport atomic
from libcpp.queue cimport priority_queue
from libcpp.utility cimport pair
from libcpp.vector cimport vector

from collections import namedtuple

import numpy as np

cdef extern from *:
    """
    #ifdef _MSC_VER
    #include <intrin.h>
    static inline int lowest_bit(unsigned long long word) {
        unsigned long place; _BitScanForward64(&place, word); return (int) place;
    }
    #else
    #define lowest_bit(word) __builtin_ctzll(word)
    #endif
    static inline bool work_is_due(long long operations) {
        static thread_local long long done = 0;
        done += operations;
        if (done < 5000000) return false;
        done = 0;
        return true;
    }
    #include <atomic>
    static thread_local const std::atomic<bool>* cancel_flag = nullptr;
    #define watch_for_cancel(flag) (cancel_flag = (flag))
    #define is_cancelled() (cancel_flag && *cancel_flag)
    """
    void watch_for_cancel(atomic[bool]* flag) noexcept nogil
    bint is_cancelled() noexcept nogil
    int lowest_bit(uint64_t word) noexcept nogil
    bint work_is_due(int64_t operations) noexcept nogil

ctypedef double complex cplx

# A stream's kind is also the budget of its last hop. Relay m has the kind RELAYED + m.
cdef enum:
    DIRECT_1 = 0
    DIRECT_2 = 1
    RELAYED = 2
    NO_USER = -1  # of a stream that feeds a pooling relay

# One member of a group. A phase that it does not use has the row -1 and the gain 0.
cdef struct StreamGains:
    double gain1
    double gain2
    double weight
    int kind
    int user
    int row1
    int row2

STREAM_DTYPE = np.dtype(
    [(name, np.float64) for name in ("gain1", "gain2", "weight")]
    + [(name, np.intc) for name in ("kind", "user", "row1", "row2")]
)

# The kernels count rates in nats per phase; this turns them into bit/s/Hz.
cdef double BITS_PER_PHASE_NAT = 0.5 / log(2.0)


class LimitError(Exception):
    """A size limit was reached. The argument is the scenario field that sets it."""


cdef int poll_signals() except -1 nogil:
    with gil:
        if is_cancelled():  # signals reach the main thread alone
            raise KeyboardInterrupt
        PyErr_CheckSignals()
    return 0


cdef inline int spend_work(int64_t operations) except -1 nogil:
    """Count roughly this many operations, and let Ctrl-C through every few milliseconds."""
    if work_is_due(operations):
        poll_signals()
    return 0


cdef int refuse(const char* field) except -1 nogil:
    with gil:
        raise LimitError(field.decode())


cdef inline double abs2(cplx z) noexcept nogil:
    return z.real * z.real + z.imag * z.imag


cdef inline cplx scaled(cplx z, double factor) noexcept nogil:
    z.real = z.real * factor
    z.imag = z.imag * factor
    return z


cdef inline uint64_t mix(uint64_t key, uint64_t index) noexcept nogil:
    """Output number `index` of the SplitMix64 generator seeded with `key`."""
    key += (index + 1) * <uint64_t>0x9E3779B97F4A7C15ULL
    key = (key ^ (key >> 30)) * <uint64_t>0xBF58476D1CE4E5B9ULL
    key = (key ^ (key >> 27)) * <uint64_t>0x94D049BB133111EBULL
    return key ^ (key >> 31)


cdef inline bint has_bit(const uint64_t* bits, int place) noexcept nogil:
    return (bits[place >> 6] >> (place & 63)) & 1


cdef inline void flip_bit(uint64_t* bits, int place) noexcept nogil:
    bits[place >> 6] ^= <uint64_t>1 << (place & 63)


cdef inline void sort_few(pair[double, int]* items, int count) noexcept nogil:
    """Faster than `sort` on a short list, and on one that is nearly in order."""
    cdef int i, j
    cdef double key
    cdef int label
    if count > 64:
        sort(items, items + count)
        return
    for i in range(1, count):
        key, label, j = items[i].first, items[i].second, i
        while j and (items[j - 1].first > key
                     or items[j - 1].first == key and items[j - 1].second > label):
            items[j] = items[j - 1]
            j -= 1
        items[j].first, items[j].second = key, label


cdef object copy_to_array(const void* source, size_t count, dtype):
    array = np.empty(count, dtype)
    cdef unsigned char[::1] target = array.view(np.uint8)
    if count:
        memcpy(&target[0], source, target.shape[0])
    array.setflags(write=False)
    return array


cdef object scaled_array(const vector[double]& values, double unit):
    result = np.empty(values.size())
    cdef double[::1] out = result
    cdef size_t i
    for i in range(values.size()):
        out[i] = values[i] * unit
    return result


cdef inline double total_of(const vector[double]& values) noexcept nogil:
    cdef double total = 0
    cdef size_t i
    for i in range(values.size()):
        total += values[i]
    return total


@cython.final
cdef class Index:
    """Numbers well-mixed 64-bit keys 0, 1, 2, ... in order of first sight."""

    cdef vector[uint64_t] keys
    cdef vector[int] slots

    cdef int clear(self) except -1 nogil:
        self.keys.clear()
        if self.slots.size():
            memset(self.slots.data(), 0, self.slots.size() * sizeof(int))
        return 0

    cdef inline size_t probe(self, uint64_t key) noexcept nogil:
        cdef size_t mask = self.slots.size() - 1
        cdef size_t slot = key & mask
        while self.slots[slot] and self.keys[self.slots[slot] - 1] != key:
            slot = (slot + 1) & mask
        return slot

    cdef int grow(self) except -1 nogil:
        cdef size_t i
        self.slots.assign(max(<size_t>256, 4 * self.slots.size()), 0)
        for i in range(self.keys.size()):
            self.slots[self.probe(self.keys[i])] = i + 1
        return 0

    cdef inline int number(self, uint64_t key) except -1 nogil:
        if 3 * self.keys.size() >= self.slots.size():
            self.grow()
        cdef size_t slot = self.probe(key)
        if not self.slots[slot]:
            self.keys.push_back(key)
            self.slots[slot] = self.keys.size()
        return self.slots[slot] - 1

    cdef inline int is_new(self, uint64_t key) except -1 nogil:
        cdef int known = self.keys.size()
        return self.number(key) == known
