// Eight doubles that move as one, and the choice of instructions at run time.
//
// A kernel is written once, over these types. `vectorised` has the compiler build it for each path.
// No path fuses a multiplication with an addition, so all give the same bits.
#pragma once
#include <cmath>
#include <cstdint>

#if defined(__GNUC__)
#define LANE_OP static inline __attribute__((always_inline))
typedef double Quad __attribute__((vector_size(32)));
typedef int64_t QuadMask __attribute__((vector_size(32)));
#define QUAD_PICK(mask, x, y) ((mask) ? (x) : (y))
#define QUAD_TEST(x, op, y) ((QuadMask)((x) op (y)))
#define QUAD_MAP(Type, x, op, y) ((x) op (y))
#else
#define LANE_OP static __forceinline
template <class T> struct Four {
    T at[4];
    T operator[](int i) const { return at[i]; }
};
typedef Four<double> Quad;
typedef Four<int64_t> QuadMask;
#define QUAD_PICK(m, x, y) \
    Quad{m[0] ? x[0] : y[0], m[1] ? x[1] : y[1], m[2] ? x[2] : y[2], m[3] ? x[3] : y[3]}
#define QUAD_TEST(x, op, y) \
    QuadMask{-(x[0] op y[0]), -(x[1] op y[1]), -(x[2] op y[2]), -(x[3] op y[3])}
#define QUAD_MAP(Type, x, op, y) Type{x[0] op y[0], x[1] op y[1], x[2] op y[2], x[3] op y[3]}
#endif

struct alignas(32) Lanes { Quad low, high; };
struct alignas(32) Mask { QuadMask low, high; };
struct ComplexLanes { Lanes real, imag; };

LANE_OP Lanes spread(double x) { return {Quad{x, x, x, x}, Quad{x, x, x, x}}; }
LANE_OP double* doubles(const Lanes* x) { return (double*)x; }

#define ARITHMETIC(op)                                                                     \
    LANE_OP Lanes operator op(const Lanes& x, const Lanes& y) {                            \
        return {QUAD_MAP(Quad, x.low, op, y.low), QUAD_MAP(Quad, x.high, op, y.high)};     \
    }                                                                                      \
    LANE_OP Lanes operator op(const Lanes& x, double y) { return x op spread(y); }
ARITHMETIC(+) ARITHMETIC(-) ARITHMETIC(*) ARITHMETIC(/)

#define COMPARISON(op)                                                                     \
    LANE_OP Mask operator op(const Lanes& x, const Lanes& y) {                             \
        return {QUAD_TEST(x.low, op, y.low), QUAD_TEST(x.high, op, y.high)};               \
    }                                                                                      \
    LANE_OP Mask operator op(const Lanes& x, double y) { return x op spread(y); }
COMPARISON(<) COMPARISON(>) COMPARISON(<=) COMPARISON(>=)

#define LOGIC(op)                                                                          \
    LANE_OP Mask operator op(const Mask& x, const Mask& y) {                               \
        return {QUAD_MAP(QuadMask, x.low, op, y.low), QUAD_MAP(QuadMask, x.high, op, y.high)}; \
    }
LOGIC(&) LOGIC(|)

LANE_OP Lanes where(const Mask& mask, const Lanes& x, const Lanes& y) {
    return {QUAD_PICK(mask.low, x.low, y.low), QUAD_PICK(mask.high, x.high, y.high)};
}
#define QUAD_CALL(f, x) Quad{f(x[0]), f(x[1]), f(x[2]), f(x[3])}
LANE_OP Lanes roots(const Lanes& x) { return {QUAD_CALL(std::sqrt, x.low), QUAD_CALL(std::sqrt, x.high)}; }
LANE_OP Lanes sizes(const Lanes& x) { return where(x < 0.0, x * -1.0, x); }
LANE_OP double largest(const Lanes& x) {
    Quad top = QUAD_PICK(QUAD_TEST(x.low, >, x.high), x.low, x.high);
    double first = top[0] > top[2] ? top[0] : top[2], second = top[1] > top[3] ? top[1] : top[3];
    return first > second ? first : second;
}
LANE_OP Mask lane_bits() { return {QuadMask{1, 2, 4, 8}, QuadMask{16, 32, 64, 128}}; }
LANE_OP int bits_of(const Mask& mask) {
#if defined(__GNUC__) && defined(__x86_64__)
    // SSE2, which every path has. Compilers do not find this instruction by themselves.
    typedef double Pair __attribute__((vector_size(16)));
    union { Mask whole; Pair pairs[4]; } parts = {mask};
    return __builtin_ia32_movmskpd(parts.pairs[0]) | __builtin_ia32_movmskpd(parts.pairs[1]) << 2
        | __builtin_ia32_movmskpd(parts.pairs[2]) << 4 | __builtin_ia32_movmskpd(parts.pairs[3]) << 6;
#else
    Mask bits = mask & lane_bits();
    QuadMask both = QUAD_MAP(QuadMask, bits.low, |, bits.high);
    return (int)(both[0] | both[1] | both[2] | both[3]);
#endif
}
LANE_OP Mask mask_of(int64_t b) {
    Mask all = lane_bits(), set = all & Mask{QuadMask{b, b, b, b}, QuadMask{b, b, b, b}};
    return {QUAD_TEST(set.low, ==, all.low), QUAD_TEST(set.high, ==, all.high)};
}

LANE_OP ComplexLanes paired(const Lanes& real, const Lanes& imag) { return {real, imag}; }
LANE_OP ComplexLanes conjugated(const ComplexLanes& z) { return {z.real, z.imag * -1.0}; }
LANE_OP Lanes squares(const ComplexLanes& z) { return z.real * z.real + z.imag * z.imag; }
LANE_OP ComplexLanes operator+(const ComplexLanes& x, const ComplexLanes& y) {
    return {x.real + y.real, x.imag + y.imag};
}
LANE_OP ComplexLanes operator-(const ComplexLanes& x, const ComplexLanes& y) {
    return {x.real - y.real, x.imag - y.imag};
}
LANE_OP ComplexLanes operator*(const ComplexLanes& x, const Lanes& y) {
    return {x.real * y, x.imag * y};
}
LANE_OP ComplexLanes operator*(const ComplexLanes& x, const ComplexLanes& y) {
    return {x.real * y.real - x.imag * y.imag, x.real * y.imag + x.imag * y.real};
}
LANE_OP ComplexLanes times_conjugate(const ComplexLanes& x, const ComplexLanes& y) {
    return {x.real * y.real + x.imag * y.imag, x.imag * y.real - x.real * y.imag};
}
LANE_OP ComplexLanes where(const Mask& mask, const ComplexLanes& x, const ComplexLanes& y) {
    return {where(mask, x.real, y.real), where(mask, x.imag, y.imag)};
}

static int chosen_path = 0;  // 0 plain, 1 AVX2

#if defined(__GNUC__) && defined(__x86_64__)
static int widest_path() { return __builtin_cpu_supports("avx2") ? 1 : 0; }
#define ON_PATH(name, ...) \
    template <class F> __attribute__((flatten, noinline, ##__VA_ARGS__)) static int name(F f) { return f(); }
ON_PATH(on_plain)
ON_PATH(on_avx2, target("avx2"))
template <class F> LANE_OP int on_chosen_path(F f) {
    return chosen_path == 1 ? on_avx2(f) : on_plain(f);
}
#define vectorised(kernel, ...) on_chosen_path([=] { return kernel(__VA_ARGS__); })
#else
static int widest_path() { return 0; }
#define vectorised(kernel, ...) kernel(__VA_ARGS__)
#endif
