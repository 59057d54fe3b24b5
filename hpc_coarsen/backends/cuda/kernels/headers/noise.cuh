// The noise of backends/normals.py and backends/numpy/noise.py, to the same bits. Each number is drawn by itself.

DEVICE void philox(unsigned* words, Index key) {
    unsigned low = key, high = key >> 32;
#pragma unroll
    for (int round = 0; round < 10; round++) {
        const Index first = Index(0xD2511F53) * words[0], second = Index(0xCD9E8D57) * words[2];
        words[0] = unsigned(second >> 32) ^ words[1] ^ low;
        words[1] = second;
        words[2] = unsigned(first >> 32) ^ words[3] ^ high;
        words[3] = first;
        low += 0x9E3779B9;
        high += 0xBB67AE85;
    }
}

// c[0] x + c[1] x^2 + ... + c[4] x^5.
DEVICE float series(const float (&c)[5], float x) {
    return x * fmaf(fmaf(fmaf(fmaf(c[4], x, c[3]), x, c[2]), x, c[1]), x, c[0]);
}

// One of Box and Muller's pair of normal numbers, from two random words.
DEVICE float normal_of(int first, int second, bool is_sine) {
    constexpr float SINE[] = {float(-1. / 6), float(1. / 120), float(-1. / 5040), float(1. / 362880), float(-1. / 39916800)};
    constexpr float COSINE[] = {float(-1. / 2), float(1. / 24), float(-1. / 720), float(1. / 40320), float(-1. / 3628800)};
    const int bits = __float_as_int((float(first & 0x7FFFFFFF) + 0.5f) * 0x1p-31f);
    const int octaves = (bits - __float_as_int(float(0.7071067811865476))) >> 23;
    const float near_one = __int_as_float(bits - octaves * (1 << 23));
    const float s = (near_one - 1) / (near_one + 1), s2 = s * s;
    const float atanh_series = fmaf(fmaf(fmaf(float(2. / 7), s2, float(2. / 5)), s2, float(2. / 3)), s2, 2.f);
    const float radius = sqrtf(fabsf(2 * fmaf(atanh_series, s, float(octaves) * float(0.6931471805599453))));

    const float half = float(second) * float(3.141592653589793 * 0x1p-32);
    const float sine_of_half = fmaf(series(SINE, half * half), half, half);
    if (is_sine) return radius * fmaf(series(COSINE, half * half), 2 * sine_of_half, 2 * sine_of_half);
    return fmaf(-(2 * (sine_of_half * sine_of_half)), radius, radius);
}

// One of the COUNT numbers of a line. A counter gives four numbers, which lie a quarter of the line apart.
template <unsigned COUNT>
__device__ __noinline__ float normal(Index key, Index step, Index line, unsigned number) {
    constexpr unsigned QUARTER = (COUNT + 3) / 4;
    unsigned words[] = {number % QUARTER, unsigned(line), unsigned(step), unsigned((step >> 32) + (line >> 32 << 16))};
    philox(words, key);
    const unsigned which = number / QUARTER;
    return normal_of(which % 2 ? words[1] : words[0], which % 2 ? words[3] : words[2], which >= 2);
}

// The number of one part of the mode (x, y, z), in a grid of N by ny by nz points. Where z is 0 or nz/2, the mode's
// mirror image is stored too, and the two are averaged. An axis whose waves are real is its own image.
template <bool X_IS_MIRRORED, bool Y_IS_MIRRORED, bool Z_HAS_WALLS>
DEVICE float normal_of_mode(Index key, Index step, unsigned x, unsigned y, unsigned z, unsigned ny, unsigned nz, unsigned part) {
    const float own = normal<2 * N>(key, step, Index(z) * ny + y, 2 * x + part);
    if (z != 0 && 2 * z != nz) return own;
    if (X_IS_MIRRORED && x) x = N - x;
    if (Y_IS_MIRRORED && y) y = ny - y;
    const bool is_turned = Z_HAS_WALLS && z != 0;
    const float image = normal<2 * N>(key, step, Index(z) * ny + y, 2 * x + (is_turned ? 1 - part : part));
    return float(double(is_turned || part ? own - image : own + image) * 0.7071067811865476);
}
