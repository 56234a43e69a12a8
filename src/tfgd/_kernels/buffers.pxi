# Checked addresses of NumPy arrays, and how work is cut between threads.

cdef char *address(array, Py_ssize_t nbytes, bint writable=False) except? NULL:
    """The data of a C-contiguous array of exactly nbytes; NULL for None."""
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(
        array, &view, PyBUF_C_CONTIGUOUS | (PyBUF_WRITABLE if writable else 0)
    )
    cdef char *data = <char *>view.buf
    cdef Py_ssize_t found = view.len
    PyBuffer_Release(&view)
    if found != nbytes:
        raise ValueError(f"a kernel got a buffer of {found} bytes; expected {nbytes}")
    return data


cdef inline char *shifted(const char *data, Py_ssize_t offset) noexcept nogil:
    return <char *>data + offset if data != NULL else NULL


# In multiply-adds, about half a millisecond's worth. Waking a thread can cost that much and
# more, in a virtual machine or on a busy one.
cdef double least_shared_work = 4e6


def set_least_shared_work(double work):
    """For tests, which need threads on small shapes. Returns the old value."""
    global least_shared_work
    previous, least_shared_work = least_shared_work, work
    return previous


cdef inline int team_size(int threads, double work) noexcept nogil:
    return threads if work > least_shared_work else 1


cdef inline Py_ssize_t ceil_div(Py_ssize_t count, Py_ssize_t size) noexcept nogil:
    return (count + size - 1) // size


def aligned_empty(shape, dtype):
    """An array that starts on a cache line."""
    nbytes = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(nbytes + 64, np.uint8)
    start = -<size_t>address(raw, nbytes + 64) % 64
    return raw[start:start + nbytes].view(dtype).reshape(shape)
