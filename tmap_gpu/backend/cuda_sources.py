"""The CUDA source of the kernels in `lines.py`, which defines the names in capitals before each.

A matrix is stored as *lines*, each contiguous: its rows in C order, or its columns in Fortran order. A thread
loads a *pack* of consecutive entries in one instruction, from each of several lines, before it uses any.
Neighbouring threads load neighbouring packs. Every sum is in float64, in an order that the shapes alone fix.

Several vectors go in *groups* that share each load. The blocks of different groups are neighbours in the
grid, so that they find each other's entries in the cache. If the outputs are too few to occupy the device,
each sum is split into gridDim.y *parts* of `share` terms, which another launch adds up.
"""

PRELUDE = """
typedef long long index_t;

// Short entries stay in their words until they are used, or each would take a register.
constexpr int PER_WORD = SIZE < 4 ? 4 / SIZE : 1;
struct __align__(PACK * SIZE) Pack {
#if SIZE >= 4
  ENTRY words[PACK];
  __device__ ENTRY get(int e) const { return words[e]; }
  __device__ void set(int word, int, ENTRY entry) { words[word] = entry; }
#else
  unsigned words[PACK / PER_WORD];
  __device__ ENTRY get(int e) const { return words[e / PER_WORD] >> e % PER_WORD * 8 * SIZE; }
  __device__ void set(int word, int place, ENTRY entry) {
    words[word] |= (entry & (1u << 8 * SIZE) - 1) << place * 8 * SIZE;
  }
#endif
};

__device__ inline double to_double(ENTRY entry) {
#if HALF
  // By its bits, since cuda_fp16.h comes only with the Toolkit. The factor 2^1008 mends the exponent's bias.
  const unsigned bits = entry, special = (bits & 0x7c00) == 0x7c00 ? 0x7ffu << 20 : 0;
  const unsigned long long high = (bits & 0x8000) << 16 | (bits & 0x7fff) << 10 | special;
  return __longlong_as_double(high << 32) * __longlong_as_double(2031LL << 52);
#elif BFLOAT
  return __int_as_float((unsigned)entry << 16);
#else
  return entry;
#endif
}

__device__ inline double term(const Pack &pack, int e) {
  const double entry = to_double(pack.get(e));
  return SQUARED ? entry * entry : entry;
}

// One pack from each of LINES lines, which are `step` apart. What is not wanted, or beyond `room`, is zero.
__device__ inline void load(Pack (&packs)[LINES], const ENTRY *__restrict__ first, index_t step,
                            unsigned wanted, index_t room, bool aligned) {
#pragma unroll
  for (int r = 0; r < LINES; r++) packs[r] = Pack();
  if (aligned && room >= PACK) {
#pragma unroll
    for (int r = 0; r < LINES; r++)
      if (wanted >> r & 1) packs[r] = *(const Pack *)(first + r * step);
  } else {
#pragma unroll
    for (int word = 0; word < PACK / PER_WORD; word++)
#pragma unroll 1
      for (int place = 0, e = word * PER_WORD; place < PER_WORD && e < room; place++, e++)
#pragma unroll
        for (int r = 0; r < LINES; r++)
          if (wanted >> r & 1) packs[r].set(word, place, first[r * step + e]);
  }
}

// The threads have left their sums in `shared`, as `rows` rows of `width`.
__device__ inline double column_sum(const double *shared, int rows, int width, int column) {
  double sum = 0;
  for (int row = 0; row < rows; row++) sum += shared[row * width + column];
  return sum;
}
"""

# Without vectors, both products use a vector of ones.
_PRODUCT = """
extern "C" __global__ void __launch_bounds__(THREADS, 2) {name}(
    const ENTRY *__restrict__ lines, index_t count, index_t length, index_t stride,
    const double *__restrict__ vectors, index_t n_vectors, const double *__restrict__ scale,
    const bool *__restrict__ mask, double *__restrict__ out, index_t share) {{
  const unsigned groups = (n_vectors + VECTORS - 1) / VECTORS;
  const index_t tile = blockIdx.x / groups, first_vector = blockIdx.x % groups * (index_t)VECTORS;
  const int own_vectors = VECTORS == 1 ? 1 : min(n_vectors - first_vector, (index_t)VECTORS);
  const int thread = threadIdx.y * blockDim.x + threadIdx.x;
  const index_t begin = blockIdx.y * share, first_output = blockIdx.y * n_vectors + first_vector;
  const bool aligned = ((unsigned long long)lines | stride * SIZE) % sizeof(Pack) == 0;
  {body}
}}
"""

# Threads with one threadIdx.y share LINES lines, so that each entry of a vector is loaded once for them all.
DOT_LINES = _PRODUCT.format(
    name="tmap_dot_lines",
    body="""
  __shared__ double shared[LINES * THREADS];
  const int height = LINES * blockDim.y;
  const index_t first_line = tile * height + threadIdx.y, end = min(begin + share, length);
  unsigned wanted = 0;
#pragma unroll
  for (int r = 0; r < LINES; r++) {
    const index_t i = first_line + r * blockDim.y;
    if (i < count && (!mask || mask[i])) wanted |= 1u << r;
  }
  double sums[VECTORS][LINES] = {};
  for (index_t j = begin + threadIdx.x * PACK; wanted && j < end; j += blockDim.x * PACK) {
    Pack packs[LINES];
    load(packs, lines + first_line * stride + j, blockDim.y * stride, wanted, end - j, aligned);
#pragma unroll
    for (int e = 0; e < PACK; e++)
#pragma unroll
      for (int k = 0; k < VECTORS; k++) {
        double factor = 0;
        if (j + e < end && k < own_vectors)
          factor = vectors ? vectors[(first_vector + k) * length + j + e] : 1;
#pragma unroll
        for (int r = 0; r < LINES; r++) sums[k][r] += term(packs[r], e) * factor;
      }
  }
#pragma unroll
  for (int k = 0; k < VECTORS; k++) {
    if (k >= own_vectors) break;
    if (k) __syncthreads();
#pragma unroll
    for (int r = 0; r < LINES; r++)
      shared[threadIdx.x * height + r * blockDim.y + threadIdx.y] = wanted >> r & 1 ? sums[k][r] : 0;
    __syncthreads();
    for (int line = thread; line < height && tile * height + line < count; line += THREADS) {
      const index_t i = tile * height + line;
      const double sum = column_sum(shared, blockDim.x, height, line);
      out[(first_output + k) * count + i] = scale ? sum * scale[i] : sum;
    }
  }""",
)

# Threads with one threadIdx.x share a pack of outputs. A line whose weights are zero is not read.
COMBINE_LINES = _PRODUCT.format(
    name="tmap_combine_lines",
    body="""
  __shared__ double shared[PACK * THREADS];
  const int width = PACK * blockDim.x;
  const index_t j = tile * width + threadIdx.x * PACK, end = min(begin + share, count);
  double sums[VECTORS][PACK] = {};
  for (index_t first = begin + threadIdx.y; j < length && first < end; first += LINES * blockDim.y) {
    double weights[VECTORS][LINES];
    unsigned wanted = 0;
#pragma unroll
    for (int r = 0; r < LINES; r++)
#pragma unroll
      for (int k = 0; k < VECTORS; k++) {
        const index_t i = first + r * blockDim.y;
        weights[k][r] = 0;
        if (i < end && k < own_vectors)
          weights[k][r] = (vectors ? vectors[(first_vector + k) * count + i] : 1) * (scale ? scale[i] : 1);
        if (weights[k][r] != 0) wanted |= 1u << r;
      }
    Pack packs[LINES];
    load(packs, lines + first * stride + j, blockDim.y * stride, wanted, length - j, aligned);
#pragma unroll
    for (int r = 0; r < LINES; r++)
#pragma unroll
      for (int e = 0; e < PACK; e++)
#pragma unroll
        for (int k = 0; k < VECTORS; k++) sums[k][e] += term(packs[r], e) * weights[k][r];
  }
#pragma unroll
  for (int k = 0; k < VECTORS; k++) {
    if (k >= own_vectors) break;
    if (k) __syncthreads();
#pragma unroll
    for (int e = 0; e < PACK; e++) shared[thread * PACK + e] = sums[k][e];
    __syncthreads();
    for (int entry = thread; entry < width && tile * width + entry < length; entry += THREADS)
      out[(first_output + k) * length + tile * width + entry] = column_sum(shared, blockDim.y, width, entry);
  }""",
)

# A square tile goes through shared memory, so that reads and writes are both in the order of their memory.
GATHER_COLUMNS = """
extern "C" __global__ void __launch_bounds__(THREADS) tmap_gather_columns(
    const ENTRY *__restrict__ matrix, index_t rows, index_t row_stride, index_t column_stride,
    const index_t *__restrict__ index, index_t count, double *__restrict__ out) {
  __shared__ double tile[TILE][TILE + 1];
  const unsigned across = (count + TILE - 1) / TILE;
  const index_t first_row = blockIdx.x / across * (index_t)TILE, first = blockIdx.x % across * (index_t)TILE;
#pragma unroll
  for (int step = 0; step < TILE; step += THREADS / TILE) {
    const int y = threadIdx.y + step;
    const int i = row_stride == 1 ? threadIdx.x : y, c = row_stride == 1 ? y : threadIdx.x;
    if (first_row + i < rows && first + c < count)
      tile[c][i] = to_double(matrix[(first_row + i) * row_stride + index[first + c] * column_stride]);
  }
  __syncthreads();
  for (int c = threadIdx.y; c < TILE; c += THREADS / TILE)
    if (first_row + threadIdx.x < rows && first + c < count)
      out[(first + c) * rows + first_row + threadIdx.x] = tile[c][threadIdx.x];
}
"""
