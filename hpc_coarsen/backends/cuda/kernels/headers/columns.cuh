// Lines along any axis but the last. An array in transit is by [outer, N, inner], and a tile has LANES neighbouring
// columns of it. Bit i of MOVED says whether the tile's array i is moved as a derivative along this axis moves it.
struct Columns {
    unsigned inner, first;  // the first is the tile's, among the inner ones
    Index start;

    DEVICE explicit Columns(unsigned inner) : inner(inner), first(blockIdx.x % (inner / LANES) * LANES) {
        start = Index(blockIdx.x / (inner / LANES)) * N * inner + first;
    }
    DEVICE Index at(unsigned index, unsigned lane) const { return start + Index(index) * inner + lane; }

    // Parked modes lie in the order in which pointwise work takes them, so that neighbouring threads read together.
    DEVICE Index parked(unsigned item) const { return at(item / LANES, item % LANES); }
};

// The first pass of the forward transform, which reads its points straight from the arrays.
template <unsigned ARRAYS, unsigned RADIX>
DEVICE void gather(Complex* tile, const Complex* const* arrays, Columns columns) {
#pragma unroll 1
    for (unsigned item = thread(); item < ARRAYS * LANES * N / RADIX; item += THREADS) {
        const unsigned lane = item % LANES, place = item / LANES % (N / RADIX) * RADIX, array = item / (LANES * N / RADIX);
        const Complex* points = arrays[ARRAYS > 1 ? array : 0];
        Complex values[RADIX];
#pragma unroll
        for (unsigned j = 0; j < RADIX; j++) values[j] = points[columns.at(point_in(slot_at(place) + j * (N / RADIX)), lane)];
        butterfly<RADIX, FORWARD>(values);
        Complex* first = &element(tile, array * LANES + lane, place);
#pragma unroll
        for (unsigned j = 0; j < RADIX; j++) first[j] = values[j];
    }
}

// The last pass of the inverse transform, which writes its points straight to the arrays.
template <unsigned ARRAYS, unsigned RADIX>
DEVICE void scatter(Complex* tile, Complex* const* arrays, Columns columns) {
#pragma unroll 1
    for (unsigned item = thread(); item < ARRAYS * LANES * N / RADIX; item += THREADS) {
        const unsigned lane = item % LANES, place = item / LANES % (N / RADIX) * RADIX, array = item / (LANES * N / RADIX);
        const Complex* first = &element(tile, array * LANES + lane, place);
        Complex values[RADIX];
#pragma unroll
        for (unsigned j = 0; j < RADIX; j++) values[j] = first[j];
        butterfly<RADIX, INVERSE>(values);
        Complex* points = arrays[ARRAYS > 1 ? array : 0];
#pragma unroll
        for (unsigned j = 0; j < RADIX; j++) points[columns.at(point_in(slot_at(place) + j * (N / RADIX)), lane)] = values[j];
    }
}

// Turns Fourier modes V into cosine or Hartley modes, M[k] = a[k] V[k] + conj(a[k]) V[N - k], or turns them back.
template <unsigned ARRAYS, unsigned MOVED, int SIGN>
DEVICE void mix(Complex* tile, const Complex* a) {
    for (unsigned item = thread(); item < ARRAYS * LANES * (N / 2 + 1); item += THREADS) {
        const unsigned line = item / (N / 2 + 1), k = item % (N / 2 + 1), image = k ? N - k : 0;
        const bool is_moved = MOVED >> line / LANES & 1;
        Complex &low = element(tile, line, k), &high = element(tile, line, image);
        Complex &low_mode = is_moved ? high : low, &high_mode = is_moved ? low : high;
        if constexpr (SIGN == FORWARD) {
            const Complex u = low, v = high;
            low_mode = a[k] * u + conjugate(a[k]) * v;
            high_mode = a[image] * v + conjugate(a[image]) * u;
        } else {
            const Complex u = low_mode, v = high_mode;
            low = conjugate(a[k]) * u + a[image] * v;
            high = conjugate(a[image]) * v + a[k] * u;
        }
    }
}

// Moves Fourier modes, which need no mixing.
template <unsigned ARRAYS, unsigned MOVED, int SIGN>
DEVICE void turn(Complex* tile) {
    for (unsigned item = thread(); item < ARRAYS * LANES * N; item += THREADS) {
        if (!(MOVED >> item / (LANES * N) & 1)) continue;
        Complex& mode = element(tile, item / N, item % N);
        mode = SIGN == FORWARD ? times_minus_i(mode) : times_i(mode);
    }
}

// The element that is parked at a place. No pointwise work is done along the middle axis, so its modes keep their lanes.
DEVICE Complex& parked_element(Complex* tile, unsigned item) {
    return AXIS == 0 ? element(tile, item / N, item % N) : element(tile, item % LANES, item / LANES);
}

DEVICE void park(Complex* tile, Complex* array, Columns columns) {
#pragma unroll 8
    for (unsigned item = thread(); item < LANES * N; item += THREADS) array[columns.parked(item)] = parked_element(tile, item);
}

DEVICE void unpark(Complex* tile, const Complex* array, Columns columns) {
#pragma unroll 8
    for (unsigned item = thread(); item < LANES * N; item += THREADS) parked_element(tile, item) = array[columns.parked(item)];
}
