# Runs pyFFTW's plans without the GIL.
#
# pyFFTW offers FFTW.get_fftw_exe() to Cython for this, but its .pxd needs an fftw3.h
# that the wheel lacks. The method is reached through the class's method table
# instead, which is why pyproject.toml bounds pyFFTW's version.

ctypedef struct PlanCall:
    void (*execute)(void *, void *, void *) noexcept nogil
    void *plan
    void *source
    void *target

ctypedef struct PlanMethods:
    void *update_arrays
    void *update_arrays_unchecked
    void *execute
    PlanCall (*get_fftw_exe)(PyObject *)


cdef object make_plan(source, target, direction, PlanCall *call):
    """Plan along axis 1 and fill in call, which is valid while the plan lives."""
    import pyfftw

    # FFTW_MEASURE would make the rounding differ from run to run.
    plan = pyfftw.FFTW(
        source, target, axes=(1,), direction=direction, threads=1,
        flags=("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"),
    )
    methods = <PlanMethods *>PyCapsule_GetPointer(pyfftw.FFTW.__pyx_vtable__, NULL)
    call[0] = methods.get_fftw_exe(<PyObject *>plan)
    if <size_t>call.source != source.ctypes.data:
        raise RuntimeError(f"pyFFTW {pyfftw.__version__} is not supported")
    return plan


cdef inline void run_plan(const PlanCall *call) noexcept nogil:
    call.execute(call.plan, call.source, call.target)
