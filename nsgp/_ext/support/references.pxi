# Python objects are released by a call, as they are under Python's limited API.
#
# Inlined releases were a seventh of the core's instructions, and slow to compile. The loops over
# sites hold no Python objects, so they do not pay for the calls.

cdef extern from *:
    """
    #undef Py_DECREF
    #undef Py_XDECREF
    #define Py_DECREF(object) Py_DecRef((PyObject *)(object))
    #define Py_XDECREF(object) Py_DecRef((PyObject *)(object))
    """
