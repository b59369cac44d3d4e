"""Kernels that users write run, and misuse of CUDA raises."""

from concurrent.futures import ThreadPoolExecutor

import cupy
import numpy as np
import pytest
from cpucuda import DeviceFault, NotEmulated, machine
from cupy_backends.cuda.libs import cublas
from numpy.testing import assert_allclose

X = np.random.default_rng(0).standard_normal(4096)
SHRUNK = np.sign(X) * np.maximum(abs(X) - 0.5, 0)


def test_elementwise_kernel():
    shrink = cupy.ElementwiseKernel("T x, T t", "T y", "y = copysign(max(abs(x) - t, T(0)), x)", "shrink")
    counts = machine.restart_counts()
    assert_allclose(shrink(cupy.asarray(X), 0.5).get(), SHRUNK)
    assert (counts.kernels, counts.waits) == ({"shrink": 1}, 1)
    assert counts.copied_bytes == {"to_device": X.nbytes, "to_host": X.nbytes}


def test_reduction_kernel():
    norm = cupy.ReductionKernel("T x", "T y", "x * x", "a + b", "y = sqrt(a)", "0", "two_norm")
    matrix = X.reshape(32, -1)
    for axis in None, 0, 1:
        assert_allclose(norm(cupy.asarray(matrix), axis=axis).get(), np.linalg.norm(matrix, axis=axis))


def test_fuse():
    shrink = cupy.fuse(kernel_name="shrink")(lambda x, t: cupy.sign(x) * cupy.maximum(cupy.abs(x) - t, 0))
    squares = cupy.fuse(kernel_name="squares")(lambda x: cupy.sum(x * x))
    counts = machine.restart_counts()
    assert_allclose(shrink(cupy.asarray(X), 0.5).get(), SHRUNK)
    assert_allclose(squares(cupy.asarray(X)).get(), X @ X)
    assert counts.kernels == {"shrink": 1, "squares": 1}


def test_raw_kernel_with_barriers_shuffles_and_atomics():
    source = """
    extern "C" __global__ void total(const double *x, double *out) {
      extern __shared__ double part[];
      part[threadIdx.x] = x[blockIdx.x * blockDim.x + threadIdx.x];
      __syncthreads();
      for (int half = blockDim.x / 2; half >= 32; half /= 2) {
        if (threadIdx.x < half) part[threadIdx.x] += part[threadIdx.x + half];
        __syncthreads();
      }
      if (threadIdx.x >= 32) return;
      double sum = part[threadIdx.x];
      for (int step = 16; step; step /= 2) sum += __shfl_down_sync(~0u, sum, step);
      if (threadIdx.x == 0) atomicAdd(out, sum);
    }"""
    out = cupy.zeros(1)
    cupy.RawKernel(source, "total")((16,), (256,), (cupy.asarray(X), out), shared_mem=256 * 8)
    assert_allclose(out.get(), X.sum())


def test_template_on_a_grid_of_two_dimensions():
    source = """
    template <class T> __global__ void transpose(const T *a, T *b) {
      static __shared__ T tile[16][16];
      int x = threadIdx.x, y = threadIdx.y, row = 16 * blockIdx.y, column = 16 * blockIdx.x;
      tile[y][x] = a[(row + y) * 64 + column + x];
      __syncthreads();
      b[(column + y) * 64 + row + x] = tile[x][y];
    }"""
    kernel = cupy.RawModule(code=source, name_expressions=["transpose<double>"]).get_function(
        "transpose<double>"
    )
    out = cupy.empty((64, 64))
    kernel((4, 4), (16, 16), (cupy.asarray(X), out))
    assert_allclose(out.get(), X.reshape(64, 64).T)


def raw(body):
    return cupy.RawKernel(f'extern "C" __global__ void k(double *x) {{ {body} }}', "k")


@pytest.mark.parametrize(
    ("body", "threads", "message"),
    [
        ("", 2048, "invalid grid and block"),
        ("__syncthreads(); assert(threadIdx.x < 5);", 32, "assertion failed"),
        ("if (threadIdx.x) __syncthreads(); else __syncwarp();", 32, "deadlock"),
    ],
)
def test_a_faulty_kernel_raises_and_later_ones_work(body, threads, message):
    with pytest.raises(DeviceFault, match=message):
        raw(body)((1,), (threads,), (cupy.zeros(1),))
    assert cupy.ones(100).sum() == 100


def test_compile_error():
    with pytest.raises(cupy.cuda.compiler.CompileException, match="nonsense"):
        raw("nonsense();").compile()


def test_memory_and_streams_of_another_device():
    with cupy.cuda.Device(1):
        other, stream = cupy.ones((2, 2)), cupy.cuda.Stream()
    with pytest.raises(ValueError, match="different from the current device"):
        other + 1
    with pytest.raises(DeviceFault, match="memory of device 1"):
        other @ other
    with pytest.raises(DeviceFault, match="memory of device 1"):
        raw("")((1,), (1,), (other,))
    with pytest.raises(DeviceFault, match="Stream of device 1"):
        raw("")((1,), (1,), (cupy.ones(1),), stream=stream)
    assert other.copy().device.id == 0


def test_each_thread_has_its_own_device():
    with cupy.cuda.Device(1), ThreadPoolExecutor(1) as pool:
        assert pool.submit(lambda: cupy.ones(9).sum().device.id).result() == 0


def test_invalid_library_arguments():
    a, one = cupy.eye(4), np.ones(1)
    handle, pointer = cupy.cuda.get_cublas_handle(), a.data.ptr
    with pytest.raises(DeviceFault, match="leading dimension"):
        cublas.dtrsm(handle, 0, 0, 0, 0, 4, 4, one.ctypes.data, pointer, 3, pointer, 4)
    with pytest.raises(DeviceFault, match="host pointer"):
        cublas.dtrsm(handle, 0, 0, 0, 0, 4, 4, pointer, pointer, 4, pointer, 4)
    with pytest.raises(DeviceFault, match="not device memory"):
        cublas.dtrsm(handle, 0, 0, 0, 0, 1, 1, one.ctypes.data, one.ctypes.data, 1, pointer, 1)


@pytest.mark.parametrize(
    "action",
    [
        lambda: cupy.cuda.malloc_managed(8),
        lambda: cupy.cuda.Stream().begin_capture(),
        lambda: cupy.linalg.qr(cupy.eye(3)),
        lambda: cupy.random.default_rng(0).gamma(1.0),
        lambda: cupy.random.rand(3),
        lambda: cupy.cuda.cub.cub_scan(cupy.ones(3), 0),
    ],
)
def test_what_is_not_emulated_raises(action):
    with pytest.raises(NotEmulated):
        action()


def test_out_of_memory():
    with pytest.raises(cupy.cuda.memory.OutOfMemoryError):
        cupy.empty(machine.capacity + 1, "uint8")


def test_a_replay_skips_the_devices_work_and_recalls_its_answers():
    matrices, x = 2 * cupy.eye(3)[None].repeat(4, axis=0), cupy.ones((4, 3, 1))
    again = machine.replay(lambda: float(cupy.linalg.solve(matrices, x).sum()))
    x *= 5
    counts = machine.restart_counts()
    assert again() == 6 and counts.library_calls["cublas.dgetrsBatched"] == 1


def test_a_replay_that_takes_another_course_raises():
    x, operations = cupy.ones(3), [cupy.exp, cupy.log]
    again = machine.replay(lambda: operations.pop()(x))
    with pytest.raises(DeviceFault, match="replay"):
        again()


def test_parameters_beyond_4096_bytes_are_refused():
    def launch(count):
        parameters = ", ".join(f"double a{i}" for i in range(count))
        source = f'extern "C" __global__ void k(double *out, {parameters}) {{ *out = a{count - 1}; }}'
        out = cupy.zeros(1)
        cupy.RawKernel(source, "k")((1,), (1,), (out, *map(float, range(count))))
        return out.item()

    assert launch(511) == 510
    with pytest.raises(DeviceFault, match="4104 bytes of parameters"):
        launch(512)
