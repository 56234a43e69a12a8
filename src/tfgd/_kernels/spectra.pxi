# Float64 spectra that live without the GIL, and arithmetic on all their slices at once.
#
# They are taken from a stack. A caller notes its top, and later releases all above that.

ctypedef struct Allocation:
    Allocation *below
    double padding  # keeps what follows on 16 bytes

ctypedef struct Spectrum:
    Py_ssize_t rows, width
    double *data


cdef int out_of_memory() except -1 with gil:
    raise MemoryError("the solver's factors do not fit in memory")


cdef void *push(Allocation **stack, Py_ssize_t nbytes, bint zeroed=True) except NULL nogil:
    cdef Allocation *top = <Allocation *>malloc(sizeof(Allocation) + nbytes)
    if top == NULL:
        out_of_memory()
    top.below = stack[0]
    stack[0] = top
    if zeroed:
        memset(top + 1, 0, nbytes)
    return top + 1


cdef void release(Allocation **stack, Allocation *mark) noexcept nogil:
    cdef Allocation *top
    while stack[0] != mark:
        top = stack[0]
        stack[0] = top.below
        free(top)


cdef class Spectra:
    cdef TubeKernel tubes
    cdef Py_ssize_t slices
    cdef int lane  # see TubeKernel.transform
    cdef Allocation *stack

    def __init__(self, TubeKernel tubes):
        self.tubes, self.slices, self.lane = tubes, tubes.n_slices, ALL_LANES

    def __dealloc__(self):
        release(&self.stack, NULL)

    @cython.final
    cdef double *numbers(self, Py_ssize_t count) except NULL nogil:
        return <double *>push(&self.stack, 8 * count)

    @cython.final
    cdef Spectrum *new(self, Py_ssize_t rows, Py_ssize_t width, bint zeroed=True) except NULL nogil:
        cdef Spectrum *a = <Spectrum *>push(
            &self.stack, 32 + 8 * self.tubes.n * rows * width, zeroed
        )
        a[0] = Spectrum(rows, width, <double *>a + 4)
        return a

    @cython.final
    cdef inline Py_ssize_t size(self, Spectrum *a) noexcept nogil:
        return self.tubes.n * a.rows * a.width

    @cython.final
    cdef inline Py_ssize_t parts(self, Py_ssize_t index) noexcept nogil:
        return 1 + (index >= self.tubes.n_real)

    @cython.final
    cdef inline double *slice(self, Spectrum *a, Py_ssize_t index) noexcept nogil:
        return <double *>self.tubes.slice_of(a.data, index, a.rows, a.width).data

    @cython.final
    cdef Spectrum *copy(self, Spectrum *a, double factor=1) except NULL nogil:
        cdef Spectrum *b = self.new(a.rows, a.width, False)
        copy_scaled(self.size(a), factor, a.data, 1, b.data, 1)
        return b

    @cython.final
    cdef Spectrum *from_array(self, array) except NULL:
        cdef Spectrum *a = self.new(array.shape[1], array.shape[2], False)
        memcpy(a.data, self.tubes.data(array, a.rows, a.width), 8 * self.size(a))
        return a

    @cython.final
    cdef to_array(self, Spectrum *a):
        array = self.tubes.empty(self.tubes.n, a.rows, a.width)
        memcpy(self.tubes.data(array, a.rows, a.width), a.data, 8 * self.size(a))
        return array

    @cython.final
    cdef void multiply(
        self, Form form, double alpha, Spectrum *a, Spectrum *b, double beta, Spectrum *c
    ) noexcept nogil:
        """c = alpha op(a) op(b) + beta c."""
        self.tubes.multiply_into(
            form, c.rows, c.width, a.rows if form == ADJOINT_A else a.width, alpha,
            <char *>a.data, <char *>b.data, beta, <char *>c.data,
            self.tubes.threads if self.lane == ALL_LANES else 1,
        )

    @cython.final
    cdef Spectrum *product(self, Form form, Spectrum *a, Spectrum *b) except NULL nogil:
        cdef Spectrum *c = self.new(
            a.width if form == ADJOINT_A else a.rows, b.rows if form == ADJOINT_B else b.width,
            False,
        )
        self.multiply(form, 1, a, b, 0, c)
        return c

    @cython.final
    cdef double inner(self, Spectrum *a, Spectrum *b) noexcept nogil:
        """That of the tensors."""
        cdef Py_ssize_t split = self.tubes.n_real * a.rows * a.width
        return (
            dot(split, a.data, b.data)
            + 2 * dot(self.size(a) - split, a.data + split, b.data + split)
        ) / self.tubes.gain

    @cython.final
    cdef double *column_products(self, Spectrum *a, Spectrum *b) except NULL nogil:
        """Re(a_j^H b_j), as (slices, width)."""
        cdef double *out = self.numbers(self.slices * a.width)
        cdef double *sums = self.numbers(2 * a.width)
        cdef Py_ssize_t index, row, at, length
        cdef double *x
        cdef double *y
        for index in range(self.slices):
            x, y, length = self.slice(a, index), self.slice(b, index), self.parts(index) * a.width
            for row in range(a.rows):
                for at in range(length):
                    sums[at] += x[row * length + at] * y[row * length + at]
            for at in range(length):
                out[index * a.width + at // self.parts(index)] += sums[at]
                sums[at] = 0
        return out

    @cython.final
    cdef void copy_column(
        self, Py_ssize_t index, double factor, Spectrum *a, Py_ssize_t source, Spectrum *b,
        Py_ssize_t target,
    ) noexcept nogil:
        cdef Py_ssize_t part, parts = self.parts(index)
        for part in range(parts):
            copy_scaled(
                a.rows, factor, self.slice(a, index) + parts * source + part, parts * a.width,
                self.slice(b, index) + parts * target + part, parts * b.width,
            )

    @cython.final
    cdef int remove_span(self, Spectrum *basis, Spectrum *block) except -1 nogil:
        self.multiply(PLAIN, -1, basis, self.product(ADJOINT_A, basis, block), 1, block)
        return 0

    @cython.final
    cdef Spectrum *orthonormal(self, Spectrum *a) except NULL nogil:
        """By Cholesky's QR, twice if need be. A column that adds nothing becomes zero."""
        cdef Spectrum *gram
        cdef Spectrum *inverse
        cdef Py_ssize_t index
        cdef double least
        cdef int _
        for _ in range(2):
            gram, inverse, least = self.product(ADJOINT_A, a, a), self.new(a.width, a.width), 1
            for index in range(self.slices):
                least = min(least, orthonormaliser(
                    self.parts(index), a.width, self.slice(gram, index), self.slice(inverse, index)
                ))
            a = self.product(ADJOINT_B, a, inverse)
            if least > 1e-4:
                break
        return a

    @cython.final
    cdef void make_hermitian(self, Spectrum *a) noexcept nogil:
        cdef Py_ssize_t index, i, j, parts, n = a.rows
        cdef double *upper
        cdef double *lower
        for index in range(self.slices):
            parts = self.parts(index)
            for i in range(n):
                upper = lower = self.slice(a, index) + parts * i * (n + 1)
                for j in range(n - i):
                    upper[parts * j] = (upper[parts * j] + lower[parts * j * n]) / 2
                    lower[parts * j * n] = upper[parts * j]
                    if parts == 2:
                        upper[2 * j + 1] = (upper[2 * j + 1] - lower[2 * j * n + 1]) / 2
                        lower[2 * j * n + 1] = -upper[2 * j + 1]
