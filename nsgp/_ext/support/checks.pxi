# Checks on the arrays that a caller passes, since indices are not checked.

cdef inline int require(bint condition) except -1:
    if not condition:
        raise ValueError("the arrays' shapes do not agree")
    return 0


cdef inline Py_ssize_t common_length(arrays) except -1:
    require(len({len(array) for array in arrays}) == 1)
    return len(arrays[0])
