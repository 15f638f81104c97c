"""The structure of a Vecchia approximation: conditioning sets, elimination tree, chunks.

Sites are numbered by their place in the ordering, and -1 marks a missing neighbour.
"""

import numpy as np

from libc.stdint cimport int64_t


def split_neighbors(int[:, ::1] neighbors, const unsigned char[::1] repeated):
    """Apply the SGV rule, moving each row's latent neighbours to its front, earliest first.

    A repeated site hangs from its nearest unrepeated neighbour and is never itself a latent
    neighbour, so no latent value appears twice in a neighbourhood. Returns the latent counts.
    """
    cdef Py_ssize_t i, n = neighbors.shape[0]
    cdef int a, b, j, overlap, most, parent, size, k = neighbors.shape[1]
    cdef int[::1] latent = np.zeros(n, dtype=np.intc), mark = np.full(n, -1, dtype=np.intc)
    cdef int[::1] row = np.empty(k + 1, dtype=np.intc)
    with nogil:
        for i in range(n):
            for a in range(k):
                if neighbors[i, a] >= 0:
                    mark[neighbors[i, a]] = i
            parent, most = -1, -1
            for a in range(k):
                j = neighbors[i, a]
                if j < 0 or repeated[j]:
                    continue
                overlap = 0
                for b in range(latent[j]):
                    overlap += mark[neighbors[j, b]] == i
                if overlap > most:
                    parent, most = j, overlap
                if repeated[i]:
                    break
            if parent < 0:
                continue
            size = 0
            for b in range(latent[parent] + 1):
                j = neighbors[parent, b] if b < latent[parent] else parent
                if mark[j] == i:
                    row[size], mark[j] = j, -1
                    size += 1
            latent[i] = size
            for a in range(k):
                if neighbors[i, a] < 0 or mark[neighbors[i, a]] == i:
                    row[size] = neighbors[i, a]
                    size += 1
            for a in range(k):
                neighbors[i, a] = row[a]
    return np.asarray(latent)


def postorder(const int[::1] parent, const int[::1] sibling_order):
    """Return each node's place in a postorder of the forest, and the size of its subtree."""
    cdef Py_ssize_t i, node, n = parent.shape[0]
    cdef int[::1] size = np.ones(n, dtype=np.intc), start = np.empty(n, dtype=np.intc)
    cdef int[::1] filled = np.zeros(n + 1, dtype=np.intc)
    with nogil:
        for i in range(n - 1, -1, -1):
            if parent[i] >= 0:
                size[parent[i]] += size[i]
        for i in range(n):
            node = sibling_order[i]
            start[node] = filled[parent[node] + 1]
            filled[parent[node] + 1] += size[node]
        for i in range(n):
            if parent[i] >= 0:
                start[i] += start[parent[i]]
    return np.asarray(start) + np.asarray(size) - 1, np.asarray(size)


def latent_pattern(const int[:, ::1] neighbors, const int[::1] latent, const int[::1] order,
                   const int[::1] place, const int64_t[::1] first):
    """List the latent neighbours in postorder: their nodes, and their places in the parent's."""
    cdef Py_ssize_t i, site, parent, n = order.shape[0]
    cdef int a, at
    cdef int[::1] nodes = np.zeros(first[n] + 1, dtype=np.intc)
    cdef short[::1] positions = np.zeros(first[n] + 1, dtype=np.short)
    with nogil:
        for i in range(n):
            site, at = order[i], 0
            for a in range(latent[site]):
                parent = neighbors[site, latent[site] - 1]
                while at < latent[parent] and neighbors[parent, at] != neighbors[site, a]:
                    at += 1
                nodes[first[i] + a], positions[first[i] + a] = place[neighbors[site, a]], at
    return np.asarray(nodes), np.asarray(positions)


def local_depths(const int[::1] parent, const unsigned char[::1] shared):
    """Count the steps from each node (in postorder) up to a shared node, less one."""
    cdef Py_ssize_t i
    cdef int[::1] depth = np.full(parent.shape[0], -1, dtype=np.intc)
    for i in range(parent.shape[0] - 1, -1, -1):
        if not shared[i]:
            depth[i] = depth[parent[i]] + 1
    return np.asarray(depth)


def localize(const int[:, ::1] neighbors, const int[::1] order, Py_ssize_t shift,
             Py_ssize_t chunk):
    """Number the sites within chunks. Row i of `neighbors` belongs to site shift + i.

    Returns the members of each neighbourhood, taken in `order` and padded to a multiple of 8,
    the sites of all chunks, and where each chunk's sites start.
    """
    cdef Py_ssize_t c, i, stop, count = order.shape[0], chunks = (count + chunk - 1) // chunk
    cdef int a, site, size, k = neighbors.shape[1]
    cdef int[:, ::1] members = np.zeros(((count + 7) // 8 * 8, k + 1), dtype=np.intc)
    cdef int[::1] local = np.zeros(shift + count, dtype=np.intc)
    cdef int[::1] sites = np.empty(min(chunk * (k + 1), shift + count), dtype=np.intc)
    parts = []
    for c in range(chunks):
        size, stop = 0, min((c + 1) * chunk, count)
        for i in range(c * chunk, stop):
            sites[size] = shift + order[i]
            size += 1
            local[shift + order[i]] = size
            members[i, k] = size
        for i in range(c * chunk, stop):
            for a in range(k):
                site = neighbors[order[i], a]
                if site < 0:
                    continue
                if local[site] == 0:
                    sites[size] = site
                    size += 1
                    local[site] = size
                members[i, a] = local[site]
        for a in range(size):
            local[sites[a]] = 0
        parts.append(np.array(sites[:size]))
    first = np.cumsum([0] + [len(part) for part in parts], dtype=np.int64)
    return np.asarray(members), np.concatenate(parts), first
