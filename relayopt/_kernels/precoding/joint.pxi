# A local optimum of precoders, combiners and powers together, relayed streams included.
#
# Give each hop's SINR a multiplier q, its power in the dual uplink. At a stationary point
#
#     a combiner is the MMSE one of the downlink, and a precoder that of the dual uplink;
#     a stream water-fills against its budgets' prices and the harm that it does to other hops;
#     q = part w snr / ((1 + snr) noise), with a hop's part being its share of the stream's cost.
#
# The loop takes these in turn. The two hops of a relayed stream get powers for one SINR, so their
# rates meet. At a high SNR combiners and precoders pin each other, and taking turns crawls. So the
# precoders are designed for an `aim` that runs ahead of each combiner along its gradient, with
# momentum. The loop need not climb at each step: it shortens its steps after a fall, and keeps the
# best iterate. When it has settled, each block tries the idle stream that would earn most.
#
# Needs: base/dense, base/linalg, power/value, precoding/levels, precoding/network.

cdef enum:
    DOWNLINK
    UPLINK
    CROSS_ROWS = 64  # precoders whose cross gains are held at once

IDLE_AMPLITUDE = 1e-100  # gives a direction to a stream that starts without power


@cython.final
cdef class Joint(Network):
    cdef Levels levels
    cdef double gap  # of the SNR, as a factor
    cdef double best, best_met, reach, momentum
    cdef vector[cplx] aims  # stream, phase, (now, before), antenna
    cdef vector[Beam] best_beams
    cdef vector[cplx] best_x
    cdef vector[double] history, best_costs
    cdef vector[int] listed  # the stream of each of the levels' loads

    cdef int work(self, int stage, int item, int thread) except -1 nogil:
        cdef Air air
        if self.gather(item, thread, &air):
            return self.receive(&air) if stage == DOWNLINK else self.transmit(&air)
        return 0

    cdef inline cplx* aim_of(self, int s, int phase) noexcept nogil:
        return &self.aims[(<size_t>s * 2 + phase) * 2 * self.combiners.shape[2]]

    cdef void after_hearing(
        self, const Air* air, int i, const cplx* heard, cplx* slope
    ) noexcept nogil:
        """Move the hop's aim to its MMSE combiner, and on along the gradient of its ln SINR."""
        cdef int j, s = air.beams[i], rx = self.height(self.receiver(s, air.phase))
        cdef const cplx* combiner = &self.combiners[s, air.phase, 0]
        cdef cplx* aim = self.aim_of(s, air.phase)
        cdef cplx* earlier = aim + self.combiners.shape[2]
        cdef cplx amplitude, reached, turn = inner(aim, combiner, rx)
        cdef double power, noise = 1
        if not (self.reach and abs2(turn) > 0.5 and self.beams[s].legs[air.phase].power):
            copy_entries(combiner, rx, aim)
            copy_entries(combiner, rx, earlier)
            return
        copy_entries(aim, rx, slope)
        for j in range(air.count):
            if j != i:
                power = self.beams[air.beams[j]].legs[air.phase].power
                amplitude = inner(aim, heard + <size_t>j * rx, rx)
                noise += power * abs2(amplitude)
                subtract(slope, scaled(amplitude, -power), heard + <size_t>j * rx, rx)
        rescale(slope, rx, -1 / noise)
        amplitude = inner(aim, heard + <size_t>i * rx, rx)
        amplitude = scaled(amplitude, -1 / (abs2(amplitude) + 1e-300))
        subtract(slope, amplitude, heard + <size_t>i * rx, rx)
        rescale(slope, rx, self.reach / (1 + sqrt(norm2(slope, rx))))
        turn = scaled(turn, 1 / sqrt(abs2(turn)))
        for j in range(rx):
            reached = turn * combiner[j] + slope[j]
            aim[j] = reached + scaled(reached - earlier[j], self.momentum)
            earlier[j] = reached
        make_unit(aim, rx)

    cdef int transmit(self, const Air* air) except -1 nogil:
        """New precoders, with the gains, noises and harms that they give."""
        cdef int i, start = 0, run
        for i in range(air.count):
            self.beams[air.beams[i]].legs[air.phase].noise = 1
        while start < air.count:
            run = self.run_of(air, start)
            self.transmit_from(air, start, run)
            start += run
        return 0

    cdef int transmit_from(self, const Air* air, int start, int run) except -1 nogil:
        cdef int i, j, receiver, count, phase = air.phase
        cdef int sender = self.sender(air.beams[start], phase), tx = self.width(sender)
        cdef cplx* rows = air.scratch
        cdef cplx* x = rows + <size_t>air.count * tx
        cdef cplx* total = x + <size_t>air.count * tx
        cdef cplx* cross = total + tx * tx
        cdef Leg* leg
        cdef Leg* other
        cdef double gain
        for i in range(air.count):
            receiver = self.receiver(air.beams[i], phase)
            row_times(self.aim_of(air.beams[i], phase),
                      self.link(air.block, sender, receiver), self.height(receiver), tx,
                      rows + <size_t>i * tx)
            copy_entries(rows + <size_t>i * tx, tx, x + <size_t>i * tx)
            rescale(x + <size_t>i * tx, tx, sqrt(self.beams[air.beams[i]].legs[phase].dual
                                                 / self.levels.cost[phase + sender]))
        clear(total, tx * tx)
        add_gram(x, air.count, tx, total)
        cholesky(total, tx, 1 + 1e-14 * trace_of(total, tx))
        copy_entries(rows + <size_t>start * tx, <size_t>run * tx, x)
        divide(total, tx, x, run)
        for j in range(run):
            if make_unit(x + <size_t>j * tx, tx):
                copy_entries(x + <size_t>j * tx, tx, &self.x[air.beams[start + j], phase, 0])
        for j in range(run):
            if j % CROSS_ROWS == 0:
                count = min(<int>CROSS_ROWS, run - j)
                inner_products(x + <size_t>j * tx, count, rows, air.count, tx, cross)
                spend_work(200 + 20 * <int64_t>count * tx * (air.count + tx))
            leg = &self.beams[air.beams[start + j]].legs[phase]
            leg.harm = 0
            for i in range(air.count):
                gain = abs2(cross[<size_t>(j % CROSS_ROWS) * air.count + i])
                other = &self.beams[air.beams[i]].legs[phase]
                if other == leg:
                    leg.gain = gain
                else:
                    leg.harm += other.dual * gain
                    other.noise += leg.power * gain
        return 0

    cdef Load load_of(self, const Beam* beam, double* harm) noexcept nogil:
        cdef double[2] draws
        cdef int phase
        harm[0] = 0
        for phase in range(2):
            draws[phase] = 0
            if has_leg(beam, phase):
                draws[phase] = min(self.gap * beam.legs[phase].noise / beam.legs[phase].gain,
                                   LARGEST_DRAW)
                harm[0] += draws[phase] * beam.legs[phase].harm
        return Load(draws[0], draws[1], 0, beam.kind)

    cdef int water_fill(self, double step) except -1 nogil:
        """Find the prices, and move the powers this share of the way to their levels."""
        cdef size_t i
        cdef double harm, first, second
        cdef Load load
        cdef Beam* beam
        self.levels.reset()
        self.listed.clear()
        for i in range(self.beams.size()):
            if self.beams[i].live:
                load = self.load_of(&self.beams[i], &harm)
                self.levels.add(load, harm, self.beams[i].user)
                self.listed.push_back(i)
        self.levels.solve()
        for i in range(self.listed.size()):
            beam, load = &self.beams[self.listed[i]], self.levels.loads[i]
            beam.legs[0].power += step * (self.levels.snr[i] * load.draw1 - beam.legs[0].power)
            beam.legs[1].power += step * (self.levels.snr[i] * load.draw2 - beam.legs[1].power)
            first = load.draw1 * (self.levels.cost[0] + beam.legs[0].harm)
            second = load.draw2 * (self.levels.cost[beam.kind] + beam.legs[1].harm)
            beam.legs[0].part = first / (first + second)
            beam.legs[1].part = second / (first + second)
        return 0

    cdef void set_duals(self, double step) noexcept nogil:
        cdef int s, phase
        cdef double sinr, pull
        cdef Leg* leg
        for s in self.listed:
            sinr = weakest_sinr(&self.beams[s])
            pull = self.levels.weight_of(self.beams[s].user) * sinr / (self.gap + sinr)
            for phase in range(2):
                leg = &self.beams[s].legs[phase]
                leg.dual += step * (leg.part * pull / leg.noise - leg.dual)

    cdef double judge(self) except? -1 nogil:
        """Score the iterate, and keep it if it is the best. Returns its merit at the prices."""
        cdef size_t s
        cdef const Beam* beam
        self.share(DOWNLINK, 2 * self.blocks)
        self.levels.clear_totals()
        for s in range(self.beams.size()):
            beam = &self.beams[s]
            if beam.live:
                self.levels.count(beam.user, beam.kind, log1p(weakest_sinr(beam) / self.gap),
                                  beam.legs[0].power, beam.legs[1].power)
        cdef double value = self.levels.objective(), met = self.levels.met()
        if met > self.best_met or met == self.best_met and value > self.best:
            self.best, self.best_met = value, met
            self.best_beams, self.best_costs = self.beams, self.levels.cost
            self.best_x.assign(&self.x[0, 0, 0], &self.x[0, 0, 0] + self.best_x.size())
        self.history.push_back(self.best)
        return value

    cdef int settle(self, double tolerance, int most_steps) except -1 nogil:
        cdef double value, before, last = self.judge(), step = 1
        cdef int calm = 0, idle = 0
        self.reach, self.momentum = 0.01, 0
        while <int>self.history.size() < most_steps and calm < 2 and idle < 30:
            self.set_duals(step)
            self.share(UPLINK, 2 * self.blocks)
            self.water_fill(step)
            before = self.best * self.best_met
            value = self.judge()
            calm = calm + 1 if fabs(value - last) <= tolerance * step * value else 0
            idle = 0 if self.best * self.best_met > before * (1 + tolerance) else idle + 1
            if value < last * (1 - tolerance):
                self.reach, self.momentum = max(0.5 * self.reach, 1e-4), 0
                step = max(0.6 * step, 0.3 if self.levels.demanding else 0.05)
            else:
                self.reach = min(1.2 * self.reach, 0.3)
                self.momentum += 0.2 * (0.9 - self.momentum)
                step = min(1.15 * step, 1.0)
            last = value
        self.reach = 0
        return 0

    cdef int recruit(self, double tolerance) except -1 nogil:
        """Wake each block's most promising idle stream, or one for each phase. Returns how many."""
        cdef int s, block, phase, _turn, woken = 0
        cdef int[2] pick
        cdef double[2] most
        cdef double harm, value, least = tolerance * self.levels.rate / self.blocks
        cdef Load load
        cdef Beam* beam
        for s in range(<int>self.beams.size()):
            beam = &self.beams[s]
            beam.live = True
            if beam.legs[0].power + beam.legs[1].power < 1e-12:
                beam.legs[0] = beam.legs[1] = Leg(0, 0, 1, 0, 0, 1)
        for _turn in range(4):
            self.share(DOWNLINK, 2 * self.blocks)
            self.share(UPLINK, 2 * self.blocks)
        for block in range(self.blocks):
            pick[0], pick[1], most[0], most[1] = -1, -1, least, least
            for s in range(self.block_start[block], self.block_start[block + 1]):
                beam = &self.beams[s]
                if beam.legs[0].power or beam.legs[1].power:
                    continue
                beam.live, load = False, self.load_of(beam, &harm)
                value = stream_value(self.levels.unit_cost(&load) + harm,
                                     self.levels.weight_of(beam.user), cap_at(INFINITY))
                for phase in range(2):
                    if has_leg(beam, phase) and value > most[phase]:
                        pick[phase], most[phase] = s, value
            for phase in range(2):
                if pick[phase] >= 0 and (pick[0] == pick[1] or most[phase] >= most[1 - phase]
                                         or self.beams[pick[1 - phase]].kind < RELAYED):
                    self.beams[pick[phase]].live = True
                    woken += 1
        return woken

    cdef void restore(self) noexcept nogil:
        self.beams = self.best_beams
        copy_entries(self.best_x.data(), self.best_x.size(), &self.x[0, 0, 0])

    cdef int run(self, double tolerance, int most_steps) except -1 nogil:
        cdef double before = -1
        cdef size_t s
        self.best_x.resize(self.x.shape[0] * 2 * self.x.shape[2])
        self.aims.resize(self.x.shape[0] * 4 * self.combiners.shape[2])
        self.best_met = -1
        for s in range(self.beams.size()):
            if self.beams[s].legs[0].power + self.beams[s].legs[1].power < 1e-190:
                self.beams[s].live = False
                self.beams[s].legs[0].power = self.beams[s].legs[1].power = 0
        self.judge()
        self.water_fill(0)
        self.best_costs = self.levels.cost
        while self.best * self.best_met > before * (1 + 10 * tolerance):
            before = self.best * self.best_met if self.history.size() > 1 else -1
            self.settle(tolerance, most_steps)
            if <int>self.history.size() >= most_steps or not self.recruit(tolerance):
                break
        self.restore()
        return self.share(DOWNLINK, 2 * self.blocks)
