// What every kernel begins with. `real` and THREADS are defined before it.
#define DEVICE __device__ __forceinline__
using Index = unsigned long long;  // a place in a whole array, which may be past 2^32

// Two modes' parts, or the values of two rows at one place. It is aligned so that one instruction loads both.
struct alignas(2 * sizeof(real)) Complex {
    real re, im;
    DEVICE real& operator[](unsigned part) { return part ? im : re; }
    DEVICE real operator[](unsigned part) const { return part ? im : re; }
};

DEVICE real multiply_add(real a, real b, real c) {
    if constexpr (sizeof(real) == 8) return fma(a, b, c);
    else return fmaf(a, b, c);
}

DEVICE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
DEVICE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
DEVICE Complex operator*(real a, Complex b) { return {a * b.re, a * b.im}; }
DEVICE Complex operator*(Complex a, Complex b) {
    return {multiply_add(a.re, b.re, -(a.im * b.im)), multiply_add(a.re, b.im, a.im * b.re)};
}
DEVICE Complex conjugate(Complex a) { return {a.re, -a.im}; }
DEVICE Complex times_i(Complex a) { return {-a.im, a.re}; }
DEVICE Complex times_minus_i(Complex a) { return {a.im, -a.re}; }
DEVICE Complex times_plus(Complex a, real factor, Complex term) {
    return {multiply_add(a.re, factor, term.re), multiply_add(a.im, factor, term.im)};
}

// A program's logarithm of 0 is NaN, which shows that a field has left its range.
DEVICE double logarithm(double x) { return x > 0 ? log(x) : double(__int_as_float(0x7fc00000)); }

#ifdef __CUDACC__  // the emulator has its own
#define ENTRY extern "C" __global__
extern __shared__ double2 on_chip[];
DEVICE void* shared_memory() { return on_chip; }

// This is threadIdx.x, read afresh. Otherwise the compiler keeps one pass's addresses for another, and spills registers.
DEVICE unsigned thread() {
    unsigned index;
    asm volatile("mov.u32 %0, %%tid.x;" : "=r"(index));
    __builtin_assume(index < THREADS);
    return index;
}
#endif
