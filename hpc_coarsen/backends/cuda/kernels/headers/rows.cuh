// Lines along the last axis. Two real rows p and q share the transform of p + i q, so a tile has 2 LANES rows. In an
// array in transit each row has room for ROW modes. Bit i of MOVED says whether the tile's array i is moved as a
// derivative along this axis moves it.
struct Rows {
    unsigned count;

    DEVICE explicit Rows(unsigned count) : count(count) {}
    DEVICE unsigned row(unsigned lane, unsigned part) const { return 2 * (blockIdx.x * LANES + lane) + part; }
    DEVICE bool has(unsigned lane, unsigned part) const { return row(lane, part) < count; }
    DEVICE Index at(unsigned lane, unsigned part) const { return Index(row(lane, part)) * ROW; }

    // A parked row holds its points as real numbers, in their scrambled order.
    DEVICE Complex parked(const Complex* array, unsigned lane, unsigned place) const {
        Complex points{};
#pragma unroll
        for (unsigned part = 0; part < 2; part++) {
            if (has(lane, part)) points[part] = ((const real*)(array + at(lane, part)))[place];
        }
        return points;
    }
    DEVICE void park(Complex* array, unsigned lane, unsigned place, Complex points) const {
#pragma unroll
        for (unsigned part = 0; part < 2; part++) {
            if (has(lane, part)) ((real*)(array + at(lane, part)))[place] = points[part];
        }
    }
};

template <int SIGN>
DEVICE Complex moved(Complex mode) {
    if (HAS_WALLS) return {mode.im, mode.re};
    return SIGN == FORWARD ? times_minus_i(mode) : times_i(mode);
}

// Reads the half spectra P and Q of two rows, and makes the whole spectrum of p + i q.
template <unsigned ARRAYS, unsigned MOVED>
DEVICE void join(Complex* tile, const Complex* const* arrays, Rows rows, const Complex* phases) {
#pragma unroll 4
    for (unsigned item = thread(); item < ARRAYS * LANES * (N / 2 + 1); item += THREADS) {
        const unsigned line = item / (N / 2 + 1), k = item % (N / 2 + 1), lane = line % LANES;
        const bool is_own_image = k == 0 || 2 * k == N;
        Complex modes[2] = {};
#pragma unroll
        for (unsigned part = 0; part < 2; part++) {
            if (rows.has(lane, part)) modes[part] = arrays[ARRAYS > 1 ? line / LANES : 0][rows.at(lane, part) + k];
            if (MOVED >> line / LANES & 1) modes[part] = moved<INVERSE>(modes[part]);
            if (HAS_WALLS) modes[part] = modes[part] * conjugate(phases[k]);
            if (is_own_image) modes[part].im = 0;
        }
        element(tile, line, k) = modes[0] + times_i(modes[1]);
        if (!is_own_image) element(tile, line, N - k) = conjugate(modes[0]) + times_i(conjugate(modes[1]));
    }
}

// Parts the spectrum of p + i q into P and Q, and writes them.
template <unsigned ARRAYS, unsigned MOVED>
DEVICE void split(Complex* tile, Complex* const* arrays, Rows rows, const Complex* phases) {
#pragma unroll 4
    for (unsigned item = thread(); item < ARRAYS * LANES * (N / 2 + 1); item += THREADS) {
        const unsigned line = item / (N / 2 + 1), k = item % (N / 2 + 1), lane = line % LANES;
        const Complex both = element(tile, line, k), image = conjugate(element(tile, line, k ? N - k : 0));
        Complex modes[2] = {real(0.5) * (both + image), real(0.5) * times_minus_i(both - image)};
#pragma unroll
        for (unsigned part = 0; part < 2; part++) {
            if (HAS_WALLS) modes[part] = modes[part] * phases[k];
            if (MOVED >> line / LANES & 1) modes[part] = moved<FORWARD>(modes[part]);
            if (rows.has(lane, part)) arrays[ARRAYS > 1 ? line / LANES : 0][rows.at(lane, part) + k] = modes[part];
        }
    }
}

DEVICE void park(Complex* tile, Complex* array, Rows rows) {
#pragma unroll 4
    for (unsigned item = thread(); item < LANES * N; item += THREADS) {
        rows.park(array, item / N, item % N, element(tile, item / N, item % N));
    }
}

DEVICE void unpark(Complex* tile, const Complex* array, Rows rows) {
#pragma unroll 4
    for (unsigned item = thread(); item < LANES * N; item += THREADS) {
        element(tile, item / N, item % N) = rows.parked(array, item / N, item % N);
    }
}
