// The complex transforms of a tile's lines, in place. tiling.py explains N, LANES, PITCH and GAP.
//
// Modes are in their natural order, and points are scrambled. The inverse transform goes down the passes, by
// decimation in frequency, and the forward one comes back up, by decimation in time. So nothing is ever sorted.
constexpr int FORWARD = -1, INVERSE = 1;

// These two are generated. The first transforms RADIX registers. The second says which point lies at a place, by its
// slot in the line that is transformed.
template <unsigned RADIX, int SIGN>
DEVICE void butterfly(Complex* values);
DEVICE unsigned slot_at(unsigned place);

// Between walls the even points go first in that line, and then the odd ones backwards.
DEVICE unsigned point_in(unsigned slot) {
    if (!HAS_WALLS) return slot;
    return 2 * slot < N ? 2 * slot : 2 * (N - 1 - slot) + 1;
}

// The tile has LANES lines of its first array, then LANES of the next.
DEVICE Complex& element(Complex* tile, unsigned line, unsigned place) {
    return tile[line * PITCH + place + place / GAP];
}

// Multiplies register j by the j-th power of a root. Six powers are read, and the others are products of two of those.
template <unsigned RADIX, unsigned STRIDE>
DEVICE void twiddle(Complex* values, const Complex* powers) {
#pragma unroll
    for (unsigned j = 1; j < RADIX; j++) {
        const bool is_read = j < 4 || j % 4 == 0;
        values[j] = values[j] * (is_read ? powers[j * STRIDE] : powers[j % 4 * STRIDE] * powers[(j - j % 4) * STRIDE]);
    }
}

// One pass over the lines of some arrays. Each butterfly joins RADIX elements that are STRIDE apart.
template <unsigned ARRAYS, unsigned RADIX, unsigned STRIDE, int SIGN>
DEVICE void pass(Complex* tile, const Complex* twiddles) {
    constexpr unsigned IN_LINE = N / RADIX, APART = STRIDE + STRIDE / GAP;
#pragma unroll 1
    for (unsigned item = thread(); item < ARRAYS * LANES * IN_LINE; item += THREADS) {
        const unsigned group = item % IN_LINE / STRIDE, offset = item % STRIDE;
        Complex* first = &element(tile, item / IN_LINE, group * RADIX * STRIDE + offset);
        Complex values[RADIX];
#pragma unroll
        for (unsigned j = 0; j < RADIX; j++) values[j] = first[j * APART];
        if constexpr (STRIDE > 1 && SIGN == FORWARD) twiddle<RADIX, STRIDE>(values, twiddles + offset);
        butterfly<RADIX, SIGN>(values);
        if constexpr (STRIDE > 1 && SIGN == INVERSE) twiddle<RADIX, STRIDE>(values, twiddles + offset);
#pragma unroll
        for (unsigned j = 0; j < RADIX; j++) first[j * APART] = values[j];
    }
}
