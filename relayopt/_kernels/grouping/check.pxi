# The SMC check on a whole group that comes from outside the core.
#
# This is the paper's Algorithm 1. We depart in checking each hop of a relayed stream in its own
# phase, and in refusing a group that a transmitter cannot zero-force.
#
# Needs: grouping/table, smcs/phase.

cdef enum Fault:
    NO_FAULT
    NO_SUCH_ROW
    BAD_MEMBER
    INACTIVE
    ROW_REUSED
    TOO_MANY_1
    TOO_MANY_2
    ZERO_ROW
    NOT_SEMI_ORTHOGONAL
    DEPENDENT

FAULTS = {
    NO_SUCH_ROW: "every row must exist in the cell",
    BAD_MEMBER: "a member is a user's row in one phase, or a relay's row paired with a user's",
    INACTIVE: "a transmitter that carries a stream in phase 2 must be in the active set",
    ROW_REUSED: "a row is used at most once",
    TOO_MANY_1: "phase 1 holds at most bs_antennas rows",
    TOO_MANY_2: "phase 2 holds at most as many rows as its smallest active array has antennas",
    ZERO_ROW: "a row that is zero carries no stream",
    NOT_SEMI_ORTHOGONAL: "the rows of a phase must be pairwise semi-orthogonal",
    DEPENDENT: "a transmitter that carries a stream must be able to zero-force the group",
}


@cython.final
cdef class Checker(BlockGrouper):
    """Checks one group, and finds its gains."""

    cdef vector[Member] members

    cdef int sender_of(self, int row1) noexcept nogil:
        return 1 + self.cell.relay_of(row1) if row1 >= 0 else 0

    cdef int check_members(self, int active, const int[:, ::1] rows) except -1 nogil:
        """The rules that need no channel. Lists each phase's rows in its `label`."""
        cdef int i, j, row1, row2
        self.first.label.clear()
        self.second.label.clear()
        for i in range(rows.shape[0]):
            row1, row2 = rows[i, 0], rows[i, 1]
            if not (-1 <= row1 < self.cell.row_count(0) and -1 <= row2 < self.cell.user_rows):
                return NO_SUCH_ROW
            if row1 < 0 and row2 < 0 or row1 >= 0 and (row1 >= self.cell.user_rows) != (row2 >= 0):
                return BAD_MEMBER
            if row2 >= 0 and not active >> self.sender_of(row1) & 1:
                return INACTIVE
            for j in range(i):
                if row1 >= 0 and rows[j, 0] == row1 or row2 >= 0 and rows[j, 1] == row2:
                    return ROW_REUSED
            if row1 >= 0:
                self.first.label.push_back(row1)
            if row2 >= 0:
                self.second.label.push_back(row2)
        if <int>self.first.label.size() > self.cell.row_limit(0, False):
            return TOO_MANY_1
        if <int>self.second.label.size() > self.cell.row_limit(max(active, 1), self.rules.capped):
            return TOO_MANY_2
        return NO_FAULT

    cdef int stack_all(self, Phase phase, int block, int active) except -1 nogil:
        cdef int row
        phase.load_labelled(self.cell, block, active, &self.rules)
        for row in range(phase.rows):
            if not has_bit(phase.usable.data(), row):
                return ZERO_ROW
            if not phase.fits(row):
                return NOT_SEMI_ORTHOGONAL
            phase.push(row)
            phase.spend(1)
        return NO_FAULT

    cdef int check(self, int block, int active, const int[:, ::1] rows) except -1 nogil:
        """The first rule that the group breaks. If there is none, `group` holds its streams."""
        cdef int i, slot, level1 = 0, level2 = 0
        cdef int fault = self.check_members(active, rows)
        cdef Member member
        fault = fault or self.stack_all(self.first, block, 0)
        fault = fault or self.stack_all(self.second, block, max(active, 1))
        if fault:
            return fault
        if self.first.broken[self.first.size]:
            return DEPENDENT
        self.members.clear()
        for i in range(rows.shape[0]):
            member = Member(-1, -1, -1)
            if rows[i, 0] >= 0:
                member.row1 = level1
                level1 += 1
            if rows[i, 1] >= 0:
                slot = self.second.slot_of(self.sender_of(rows[i, 0]))
                if self.second.strength(slot, level2) == 0:
                    return ZERO_ROW
                if self.second.broken[self.second.size] >> slot & 1:
                    return DEPENDENT
                member.row2, member.slot = level2, slot
                level2 += 1
            self.members.push_back(member)
        self.describe_stacked(self.members.data(), self.members.size())
        return NO_FAULT
