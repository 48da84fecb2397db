// Lets the C++ compiler build CUDA kernels whose threads never wait for each other. A kernel that
// uses shared memory, a barrier or an atomic does not compile.

#define __global__
#define __device__

extern "C" double sqrt(double) noexcept, fabs(double) noexcept, expm1(double) noexcept;
extern "C" double exp(double) noexcept, log(double) noexcept;

static thread_local struct { unsigned x; } blockIdx, blockDim, threadIdx;

inline double __longlong_as_double(long long bits) {
    double value;
    __builtin_memcpy(&value, &bits, sizeof value);
    return value;
}

namespace host {

// A parameter's type as the compiler sees it: NumPy's letter for it, then "s" for a scalar, "r"
// for an array that is only read, or "w".
template <typename T> struct Type;
template <> struct Type<bool> { static constexpr char letter = '?', use = 's'; };
template <> struct Type<int> { static constexpr char letter = 'i', use = 's'; };
template <> struct Type<long long> { static constexpr char letter = 'q', use = 's'; };
template <> struct Type<float> { static constexpr char letter = 'f', use = 's'; };
template <> struct Type<double> { static constexpr char letter = 'd', use = 's'; };
template <typename T> struct Type<T*> { static constexpr char letter = Type<T>::letter, use = 'w'; };
template <typename T> struct Type<const T*> : Type<T*> { static constexpr char use = 'r'; };

template <typename... Parameters>
void describe(void (*)(Parameters...), char* out) {
    ((*out++ = Type<Parameters>::letter, *out++ = Type<Parameters>::use), ...);
}

// Threads run from last to first: a kernel that counts on the order of a loop then fails.
template <auto kernel, typename... Parameters>
void run(void (*)(Parameters...), unsigned blocks, unsigned threads, Parameters... arguments) {
    blockDim.x = threads;
    for (blockIdx.x = blocks; blockIdx.x--;)
        for (threadIdx.x = threads; threadIdx.x--;) kernel(arguments...);
}

template <auto kernel, typename... Parameters>
void* runner(void (*)(Parameters...)) {
    void (*entry)(unsigned, unsigned, Parameters...) =
        [](unsigned blocks, unsigned threads, Parameters... arguments) {
            run<kernel, Parameters...>(kernel, blocks, threads, arguments...);
        };
    return (void*)entry;
}

}  // namespace host

#define EXPORT(kernel)                                \
    extern "C" void* export_##kernel(char* types) {   \
        host::describe(kernel, types);                \
        return host::runner<kernel>(kernel);          \
    }
