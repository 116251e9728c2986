# The open nodes of the branch and bound, the one with the largest bound first.
#
# Needs: nothing.

cdef cppclass Node:
    vector[int] groups  # those that are still allowed, in order
    vector[int] working  # those that shared time in its parent
    vector[double] point  # the parent's prices


@cython.final
cdef class NodeQueue:
    """Of nodes with equal bounds, the newest comes first."""

    cdef vector[Node] nodes
    cdef priority_queue[pair[double, int]] order
    cdef double bytes

    cdef inline bint empty(self) noexcept nogil:
        return self.order.empty()

    cdef inline double bound(self) noexcept nogil:
        """On every open node."""
        return -INFINITY if self.order.empty() else self.order.top().first

    cdef int push(self, Node* node, double bound) except -1 nogil:
        """Takes the node's contents, and leaves it empty."""
        self.order.push(pair[double, int](bound, self.nodes.size()))
        self.bytes += bytes_of(node)
        self.nodes.resize(self.nodes.size() + 1)
        swap_nodes(node, &self.nodes.back())
        return 0

    cdef void pop(self, Node* node) noexcept nogil:
        cdef Node spent
        swap_nodes(node, &spent)
        swap_nodes(node, &self.nodes[self.order.top().second])
        self.order.pop()
        self.bytes -= bytes_of(node)


cdef inline void swap_nodes(Node* first, Node* second) noexcept nogil:
    first.groups.swap(second.groups)
    first.working.swap(second.working)
    first.point.swap(second.point)


cdef inline double bytes_of(Node* node) noexcept nogil:
    return (sizeof(int) * (node.groups.capacity() + node.working.capacity())
            + sizeof(double) * node.point.capacity())
