// What a C++ compiler needs to run one CUDA kernel on the CPU. emulator.py puts the kernel's source in the middle.
//
// Each thread is a coroutine, which runs as far as its next barrier or shuffle. A warp gets to a barrier before the
// next warp begins, odd blocks take their threads backwards, and shared memory starts as NaN. So a missing barrier
// spoils the answer. Barriers and shuffles must stand in the kernel's own body, and not in a function that it calls.
#include <coroutine>

#define ENTRY static
#define __device__
#define __grid_constant__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)
#define __syncthreads() co_await Pause{AT_BARRIER, __LINE__}
#define __shfl_down_sync(mask, value, apart) (co_await Pause{AT_SHUFFLE, __LINE__, value, apart})

// <cmath> would take longer to compile than most kernels.
#define DECLARE(name, ...) extern "C" double name(__VA_ARGS__) noexcept;
#define UNARY(name) DECLARE(name, double) extern "C" float name##f(float) noexcept;
#define BINARY(name) DECLARE(name, double, double) extern "C" float name##f(float, float) noexcept;
UNARY(sin) UNARY(cos) UNARY(tan) UNARY(sinh) UNARY(cosh) UNARY(tanh) UNARY(exp) UNARY(log) UNARY(sqrt) UNARY(fabs)
UNARY(floor) UNARY(ceil) UNARY(asin) UNARY(acos) UNARY(atan) UNARY(asinh) UNARY(atanh) UNARY(erf)
BINARY(pow) BINARY(atan2) BINARY(hypot) BINARY(fmin) BINARY(fmax)
#define fma __builtin_fma
#define fmaf __builtin_fmaf
#define __float_as_int(x) __builtin_bit_cast(int, x)
#define __int_as_float(x) __builtin_bit_cast(float, x)

enum Progress { FINISHED, AT_BARRIER, AT_SHUFFLE };
static struct { unsigned x; } threadIdx, blockIdx, gridDim;
static char* on_chip;
static struct Thread {
    std::coroutine_handle<> rest;
    Progress progress;
    int line;
    double offered, received;
    unsigned apart;
} threads[1024];

struct Pause {
    Progress progress;
    int line;
    double offered;
    unsigned apart;
    bool await_ready() { return false; }
    void await_suspend(std::coroutine_handle<> rest) { threads[threadIdx.x] = {rest, progress, line, offered, 0, apart}; }
    double await_resume() { return threads[threadIdx.x].received; }
};

template <class... Given>
struct std::coroutine_traits<void, Given...> {
    struct promise_type {
        void get_return_object() {}
        std::suspend_never initial_suspend() { return {}; }
        std::suspend_never final_suspend() noexcept { return {}; }
        void return_void() {}
        void unhandled_exception() {}
    };
};

static unsigned thread() { return threadIdx.x; }
static void* shared_memory() { return on_chip; }

#include KERNEL

static bool are_together(unsigned first, unsigned count) {
    for (unsigned t = first; t < first + count; t++) {
        if (threads[t].progress != threads[first].progress || threads[t].line != threads[first].line) return false;
    }
    return true;
}

// Takes one warp to its next barrier, or to the kernel's end. It returns false if the threads part at a shuffle.
static bool run_warp(unsigned first, const Arguments& given) {
    for (;;) {
        for (unsigned i = 0; i < 32; i++) {
            threadIdx.x = first + (blockIdx.x % 2 ? 31 - i : i);
            std::coroutine_handle<> rest = threads[threadIdx.x].rest;
            threads[threadIdx.x] = {nullptr, FINISHED, 0, 0, threads[threadIdx.x].received};
            if (rest) rest.resume();
            else kernel(given);
        }
        if (!are_together(first, 32)) return false;
        if (threads[first].progress != AT_SHUFFLE) return true;
        for (unsigned i = 0; i < 32; i++) {
            unsigned other = i + threads[first + i].apart;
            threads[first + i].received = threads[first + (other < 32 ? other : i)].offered;
        }
    }
}

// Runs every block, and returns what went wrong, if anything did.
extern "C" __attribute__((visibility("default")))
const char* launch(unsigned blocks, __SIZE_TYPE__ shared_bytes, const char* packed, __SIZE_TYPE__ packed_bytes) {
    Arguments given;
    if (packed_bytes != sizeof given) return "the arguments do not have the size of the kernel's struct";
    __builtin_memcpy(&given, packed, sizeof given);
    for (unsigned t = 0; t < THREADS; t++) threads[t] = {};
    on_chip = (char*)__builtin_realloc(on_chip, shared_bytes + !shared_bytes);
    gridDim.x = blocks;
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
        __builtin_memset(on_chip, 0xff, shared_bytes);
        do {
            for (unsigned first = 0; first < THREADS; first += 32) {
                if (!run_warp(blockIdx.x % 2 ? THREADS - 32 - first : first, given)) return "a warp's threads parted";
            }
            if (!are_together(0, THREADS)) return "only some of a block's threads reached a barrier";
        } while (threads[0].progress != FINISHED);
    }
    return nullptr;
}
