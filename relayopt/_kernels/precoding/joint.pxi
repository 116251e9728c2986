# A local optimum of precoders, combiners and powers together, relayed streams included.
#
# Give each hop's SINR a multiplier q, its power in the dual uplink. At a stationary point
#
#     a combiner is the MMSE one of the downlink, and a precoder that of the dual uplink;
#     a stream water-fills against its budgets' prices and the price of its interference;
#     q = share w snr / ((1 + snr) noise), with the hop's share of the stream's cost.
#
# The loop takes these in turn. The two hops of a paired stream get powers for one SINR, so their
# rates meet. Streams at the cap, and all streams if the aim is the least power, get their SINRs
# exactly, by power control. The loop need not climb at each step: it shortens its steps after a
# fall, and keeps the best iterate. When it has settled, each block tries the idle stream that
# would earn most. At the end, power that buys no rate is taken back.
#
# Needs: base/dense, base/linalg, power/value, precoding/design, precoding/levels,
# precoding/network, precoding/tally.

from libc.math cimport expm1

cdef enum:
    CALM_STEPS = 2  # steps in a row that change nothing; one can be the turn of an oscillation
    PATIENCE = 30  # steps without a new best iterate
    TRIAL_TURNS = 4  # of combiners and precoders, for idle streams to find their directions
    WAKING_GAIN = 10  # tolerances that a round of waking must gain to be followed by another
    TRIMMING_TURNS = 8  # each lowers the powers, after which better combiners leave a little more

# The step lengths. Each grows slowly while the objective rises and is cut after a fall. They were
# tuned on drawn cells, where the result depends little on them and the number of steps does.
cdef double FIRST_REACH = 0.01, LEAST_REACH = 1e-4, MOST_REACH = 0.3
cdef double REACH_GROWTH = 1.2, REACH_CUT = 0.5
cdef double MOST_MOMENTUM = 0.9, MOMENTUM_GROWTH = 0.2
cdef double STEP_GROWTH = 1.15, STEP_CUT = 0.6, LEAST_STEP = 0.05
cdef double LEAST_STEP_WITH_DEMANDS = 0.3  # the objective must fall on the way to meeting them

# A stream from a relay that pools has its user's weight less the flow price. Where the relay has
# power to spare, that difference would be lost to rounding unless its SNR cost this share of it.
cdef double LEAST_FORWARD_COST = 1e-12
cdef double CALM_IMBALANCE = 1e-4  # of the flows: past this, their prices are still on the move
cdef double FADED_SHARE = 1e-12  # of all power: a stream with less, and no SINR, counts as idle
cdef double FADED_SINR = 1e-6
cdef double TIED_VALUES = 1e-12  # under a cap, iterates this close are ranked by their power
cdef double SPARE_SINR = 1e-9  # the share of an SINR past its need that is not worth trimming
cdef double TRIMMING_LOSS = 1e-10  # the share of the value that rounding in a trim may cost


cdef struct Standing:  # iterates that meet more of the demands rank first
    double met
    double mean_met
    double value
    double power


cdef inline bint improves(Standing now, Standing before, double tolerance) noexcept nogil:
    if now.met < before.met or now.met == before.met and now.mean_met < before.mean_met:
        return False
    if now.met > before.met:
        return now.met == 1 or now.met > before.met * (1 + tolerance)
    if now.mean_met > before.mean_met:  # one user has nothing yet, but others have gained
        return now.mean_met > before.mean_met * (1 + tolerance)
    return now.value > before.value * (1 + tolerance)


@cython.final
cdef class Joint(BeamDesign):
    """One climb from one start. `run` leaves the best iterate in the network."""

    cdef Tally tally
    cdef Levels levels
    cdef Standing best
    cdef vector[Beam] best_beams
    cdef vector[cplx] best_x
    cdef vector[double] best_prices, history
    cdef vector[double] rates  # of each stream, as they count
    cdef vector[int] listed  # the stream behind each of the levels' streams
    cdef bint converged

    cdef inline int stage(self, int stage) except -1 nogil:
        self.budget_prices = self.levels.prices.data()
        return self.share(stage, 2 * self.blocks)

    cdef void point_silent_hops(self) noexcept nogil:
        """Give each hop that has no power the direction of its link's strongest row."""
        cdef int block, s, phase, row, tx, receiver
        cdef const cplx* link
        cdef const cplx* strongest
        for block in range(self.blocks):
            for s in range(self.block_start[block], self.block_start[block + 1]):
                for phase in range(2):
                    if self.beams[s].hops[phase].power or not has_hop(&self.beams[s], phase):
                        continue
                    tx, receiver = self.width(self.transmitter(s, phase)), self.receiver(s, phase)
                    strongest = link = self.link(block, self.transmitter(s, phase), receiver)
                    for row in range(1, self.height(receiver)):
                        if norm2(link + row * tx, tx) > norm2(strongest, tx):
                            strongest = link + row * tx
                    if norm2(strongest, tx) > SMALLEST_POWER:
                        copy_entries(strongest, tx, &self.x[s, phase, 0])
                        make_unit(&self.x[s, phase, 0], tx)

    cdef PricedStream priced(self, const Beam* beam) noexcept nogil:
        cdef double[2] draws
        cdef double interference_cost = 0
        cdef const BeamHop* hop
        cdef int phase
        for phase in range(2):
            draws[phase] = 0
            hop = &beam.hops[phase]
            if has_hop(beam, phase):
                draws[phase] = min(self.tally.gap * hop.noise / hop.gain, LARGEST_DRAW)
                interference_cost += draws[phase] * hop.interference_price
        cdef PricedStream stream
        stream.load.draw1, stream.load.draw2, stream.load.kind = draws[0], draws[1], beam.kind
        stream.user, stream.duration = beam.user, self.tally.duration(beam.user, beam.kind)
        stream.interference_cost = interference_cost
        if self.tally.is_pooled(beam.kind) and beam.user >= 0:
            stream.interference_cost += LEAST_FORWARD_COST * self.levels.user_weight(beam.user)
        return stream

    cdef int set_powers(self, double step) except -1 nogil:
        """Find the prices, and move the powers this share of the way to their levels."""
        cdef size_t i
        cdef bint controlled = False
        self.levels.reset()
        self.listed.clear()
        for i in range(self.beams.size()):
            if self.beams[i].live:
                self.levels.add(self.priced(&self.beams[i]))
                self.listed.push_back(i)
        self.levels.solve()
        for i in range(self.listed.size()):
            self.move(&self.beams[self.listed[i]], &self.levels.streams[i], step)
            controlled = controlled or self.beams[self.listed[i]].target > 0
        return self.meet_targets() if controlled and step else 0

    cdef void move(self, Beam* beam, const PricedStream* stream, double step) noexcept nogil:
        cdef double cost = self.levels.cost_of(stream), weight = self.levels.weight_of(stream)
        cdef BeamHop* hop
        cdef double draw, price
        cdef int phase
        for phase in range(2):
            hop, draw = &beam.hops[phase], stream.load.draw2 if phase else stream.load.draw1
            price = self.levels.prices[beam.kind if phase else 0] + hop.interference_price
            hop.power += step * (stream.snr * draw - hop.power)
            hop.cost_share = draw * price / cost
            hop.planned_uplink_power = stream.snr * draw * price / hop.noise
        beam.weight, beam.target = max(weight, 0.0), 0
        beam.pinned = weight > cost * (1 + self.tally.cap.snr)
        if self.tally.least_power:  # a mean of rates that meet the demands meets them too
            beam.planned_rate += step * (log1p(stream.snr) - beam.planned_rate)
            beam.target = self.tally.gap * expm1(beam.planned_rate)
            beam.pinned = beam.pinned or self.levels.is_only_stream(stream)
        elif beam.pinned:
            beam.target = self.tally.gap * self.tally.cap.snr

    cdef int meet_targets(self) except -1 nogil:
        """Power control, and then a cut of any budget that it has overspent."""
        cdef vector[double] spent
        cdef size_t s
        self.stage(POWER_CONTROL)
        spent.resize(self.tally.budgets)
        for s in range(self.beams.size()):
            spent[0] += self.beams[s].hops[0].power
            spent[self.beams[s].kind] += self.beams[s].hops[1].power
        for s in range(self.beams.size()):
            self.beams[s].hops[0].power /= max(spent[0], 1.0)
            self.beams[s].hops[1].power /= max(spent[self.beams[s].kind], 1.0)
        return 0

    cdef void set_uplink_powers(self, double step) noexcept nogil:
        """From the SINR that a stream has, or from the planned one if that is pinned."""
        cdef int s, phase
        cdef double sinr, value, wanted
        cdef BeamHop* hop
        for s in self.listed:
            sinr = weakest_sinr(&self.beams[s])
            value = self.beams[s].weight * sinr / (self.tally.gap + sinr)
            for phase in range(2):
                hop = &self.beams[s].hops[phase]
                wanted = hop.cost_share * value / hop.noise
                if self.beams[s].pinned:
                    wanted = hop.planned_uplink_power
                hop.uplink_power += step * (wanted - hop.uplink_power)

    cdef int measure(self, Standing* now) except -1 nogil:
        """Find the MMSE combiners, and fill in the tally."""
        cdef size_t s
        cdef const Beam* beam
        self.stage(DOWNLINK)
        self.tally.clear()
        self.rates.assign(self.beams.size(), 0)
        for s in range(self.beams.size()):
            beam = &self.beams[s]
            if beam.live:
                self.rates[s] = self.tally.rate_at(beam.user, beam.kind, weakest_sinr(beam))
                self.tally.add(beam, self.rates[s])
        for s in range(self.beams.size()):
            beam = &self.beams[s]
            self.rates[s] = self.tally.deliver(beam.user, beam.kind, self.rates[s])
        now[0] = Standing(self.tally.met(), self.tally.mean_met(), self.tally.value(),
                          self.tally.power())
        return 0

    cdef int keep(self, Standing now) except -1 nogil:
        self.best, self.best_beams, self.best_prices = now, self.beams, self.levels.prices
        if self.beams.size():
            copy_entries(&self.x[0, 0, 0], self.best_x.size(), self.best_x.data())
        return 0

    cdef int restore(self) except -1 nogil:
        cdef Standing now
        self.beams = self.best_beams
        if self.beams.size():
            copy_entries(self.best_x.data(), self.best_x.size(), &self.x[0, 0, 0])
        return self.measure(&now)

    cdef int judge(self, Standing* now) except -1 nogil:
        """Score the iterate, and keep it if it is the best."""
        self.measure(now)
        cdef bint better = improves(now[0], self.best, 0)
        if (self.tally.cap.snr < INFINITY and now.met == self.best.met
                and now.mean_met == self.best.mean_met
                and fabs(now.value - self.best.value) <= TIED_VALUES * now.value):
            better = now.power < self.best.power
        if better or self.history.empty():
            self.keep(now[0])
        self.history.push_back(self.best.value)
        return 0

    cdef int settle(self, double tolerance, size_t most_steps) except -1 nogil:
        """Iterate with the live streams. Returns whether it settled within the steps."""
        cdef Standing now, last, record
        cdef double step = 1, top_met = 0
        cdef double least_step = LEAST_STEP_WITH_DEMANDS if self.tally.demanding else LEAST_STEP
        cdef int calm = 0, waited = 0
        cdef bint fell
        self.judge(&last)
        self.reach, self.momentum = FIRST_REACH, 0
        while self.history.size() < most_steps and calm < CALM_STEPS and waited < PATIENCE:
            self.set_uplink_powers(step)
            self.stage(UPLINK)
            self.set_powers(step)
            record = self.best
            self.judge(&now)
            calm += 1
            if not (fabs(now.value - last.value) <= tolerance * step * now.value
                    and fabs(now.met - last.met) <= tolerance * step * (1 - now.met)
                    and self.levels.imbalance <= CALM_IMBALANCE * total_of(self.tally.received)):
                calm = 0
            waited = 0 if improves(self.best, record, tolerance) else waited + 1
            if now.met > top_met * (1 + tolerance):  # still on its way back to meeting the demands
                top_met, waited = now.met, 0
            fell = now.value < last.value * (1 - tolerance)
            if fell and not (self.tally.least_power and now.met > last.met):
                self.reach, self.momentum = max(REACH_CUT * self.reach, LEAST_REACH), 0
                step = max(STEP_CUT * step, least_step)
            else:
                self.reach = min(REACH_GROWTH * self.reach, MOST_REACH)
                self.momentum += MOMENTUM_GROWTH * (MOST_MOMENTUM - self.momentum)
                step = min(STEP_GROWTH * step, 1.0)
            last = now
        self.reach = 0
        return calm >= CALM_STEPS or waited >= PATIENCE

    cdef int silence_faded_streams(self) except -1 nogil:
        """Make every stream live, and the faded ones idle. Returns how many are idle."""
        cdef double least = FADED_SHARE * total_of(self.tally.spent)
        cdef vector[int] carried
        cdef Beam* beam
        cdef int s, kind, idle = 0
        carried.resize(self.tally.budgets)
        for s in range(<int>self.beams.size()):
            beam = &self.beams[s]
            beam.live = True
            if power_of(beam) <= least and weakest_sinr(beam) < FADED_SINR:
                beam.hops[0] = beam.hops[1] = silent_hop()
                beam.planned_rate = 0
                idle += 1
            else:
                carried[beam.kind] += 1
        for kind in range(self.tally.budgets):
            if self.tally.is_pooled(kind) and not carried[kind]:
                self.levels.split_flow_price(kind)
        return idle

    cdef int wake(self, double tolerance) except -1 nogil:
        """Wake each block's most promising idle stream, or one for each phase. Returns how many."""
        cdef int s, block, phase, _turn, woken = 0
        cdef int[2] pick
        cdef double[2] most
        cdef double scale = self.tally.power() if self.tally.least_power else self.tally.rate
        cdef double value, least = tolerance * scale / self.blocks
        cdef PricedStream stream
        cdef Beam* beam
        if not self.silence_faded_streams():
            return 0
        for _turn in range(TRIAL_TURNS):
            self.stage(DOWNLINK)
            self.stage(UPLINK)
        for block in range(self.blocks):
            pick[0], pick[1], most[0], most[1] = -1, -1, least, least
            for s in range(self.block_start[block], self.block_start[block + 1]):
                beam = &self.beams[s]
                if power_of(beam):
                    continue
                beam.live, stream = False, self.priced(beam)
                value = self.levels.value_of(&stream)
                for phase in range(2):
                    if has_hop(beam, phase) and value > most[phase]:
                        pick[phase], most[phase] = s, value
            for phase in range(2):  # a better stream with a hop in both phases goes alone
                if pick[phase] >= 0 and (most[phase] >= most[1 - phase]
                                         or not has_hop(&self.beams[pick[1 - phase]], phase)):
                    self.beams[pick[phase]].live = True
                    woken += 1
        return woken

    cdef double set_needed_sinrs(self) except -1 nogil:
        """Aim each stream at the SINR that its useful rate needs. Returns the largest spare share.

        A rate is of no use past the cap, past what its relay has or passes on, or, if the aim is
        the least power, past its user's demand.
        """
        cdef vector[double] passed_on
        cdef double spare = 0, sinr
        cdef Beam* beam
        cdef size_t s
        cdef int phase
        passed_on.resize(self.tally.budgets)
        for s in range(self.beams.size()):
            beam = &self.beams[s]
            if beam.user >= 0 and self.rates[s]:
                if self.tally.least_power:
                    self.rates[s] *= min(
                        self.tally.demands[beam.user] / self.tally.user_rates[beam.user], 1.0
                    )
                passed_on[beam.kind] += self.rates[s]
        for s in range(self.beams.size()):
            beam = &self.beams[s]
            if beam.user < 0 and self.rates[s]:
                self.rates[s] *= min(passed_on[beam.kind] / self.tally.received[beam.kind], 1.0)
            beam.target = self.tally.gap * expm1(
                self.rates[s] / self.tally.duration(beam.user, beam.kind)
            )
            for phase in range(2):
                sinr = sinr_of(&beam.hops[phase])
                if beam.hops[phase].power:
                    spare = max(spare, 1 - beam.target / sinr if sinr else 1)
                if not beam.target:
                    beam.hops[phase].power, beam.live = 0, False
        return spare

    cdef int trim(self) except -1 nogil:
        """Take back the power that buys no rate."""
        cdef Standing now
        cdef int _turn
        for _turn in range(TRIMMING_TURNS):
            if self.set_needed_sinrs() < SPARE_SINR:
                break
            self.meet_targets()
            self.measure(&now)
            if not (now.value >= self.best.value * (1 - TRIMMING_LOSS)
                    and now.met >= self.best.met * (1 - TRIMMING_LOSS)):
                break
            self.levels.prices = self.best_prices
            self.keep(now)
        self.history[self.history.size() - 1] = self.best.value
        return self.restore()

    cdef int adopt_start(self) except -1 nogil:
        """Change to MMSE combiners at the SINRs that the start has with its own.

        Left to rise, one stream from a relay that pools would take a share of the relay's data
        from the others, and their users would miss demands that the start had met.
        """
        cdef size_t s
        cdef int _turn
        self.keep_combiners = True
        self.stage(DOWNLINK)
        self.keep_combiners = False
        for s in range(self.beams.size()):
            self.beams[s].target = weakest_sinr(&self.beams[s]) if self.beams[s].live else 0
        for _turn in range(TRIMMING_TURNS):
            self.stage(DOWNLINK)
            self.meet_targets()
        return 0

    cdef int run(self, double tolerance, size_t most_steps) except -1 nogil:
        cdef Standing record
        cdef int kind
        cdef bint first_round = True
        self.best_x.resize(self.x.shape[0] * 2 * self.x.shape[2])
        self.best = Standing(-1, 0, 0, 0)
        self.point_silent_hops()
        for kind in range(RELAYED, self.tally.budgets if self.tally.pooled else 0):
            self.levels.split_flow_price(kind)
        if self.tally.pooled and self.tally.demanding:
            self.adopt_start()
        self.judge(&record)
        self.set_powers(0)
        self.best_prices = self.levels.prices
        while True:
            record = self.best
            self.converged = self.settle(tolerance, most_steps)
            if not (first_round or improves(self.best, record, WAKING_GAIN * tolerance)):
                break
            if not (self.converged and self.wake(tolerance)):
                break
            first_round = False
            if self.history.size() >= most_steps:
                self.converged = False
                break
        self.restore()
        if self.tally.cap.snr < INFINITY or self.tally.pooled or self.tally.least_power:
            self.trim()
        return 0
