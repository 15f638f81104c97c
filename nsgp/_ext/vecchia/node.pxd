# The scalars of one node of SGV's elimination tree; see elimination.pyx for the notation.

cdef struct Node:
    double variance, f
    double precision        # of z given x: 1 / (variance + noise)
    double prior_share      # weight of b'x + offset in the mean of y given x and z
    double spread           # variance of y given x and z
    double shrink           # the factor by which the subtree reduces that variance
    double curvature        # precision that z and the subtree give to b'x
    double determinant      # the node's factor in |C|


cdef inline Node read_node(const double* scalars) noexcept nogil:
    cdef Node node
    cdef double total = scalars[0] + scalars[1]
    node.variance, node.f = scalars[0], scalars[2]
    node.precision = 1 / total
    node.prior_share = scalars[1] * node.precision
    node.spread = node.variance * node.prior_share
    node.determinant = total + node.f * node.variance * scalars[1]
    node.shrink = total / node.determinant
    node.curvature = node.precision + node.prior_share * node.prior_share * node.shrink * node.f
    return node
