//! The deciding thread's loop.

use std::collections::{HashMap, HashSet, VecDeque};
use std::os::fd::AsFd;

use anyhow::Result;
use scx_utils::UserExitInfo;

use super::carrier::{Carrier, Runnable};
use super::mirror::Mirror;
use super::perch::spare_tight_job;
use super::recent::Recent;
use super::untagged::{AFTER_KTHREADS, FairShares};
use crate::clock::now;
use crate::cpus::MAX_CPUS;
use crate::runtime::bpf::{Bpf, MAX_TAGS, Ring};
use crate::runtime::thread::requeue;
use crate::runtime::worker::Control;
use crate::sys::bpf::{Program, intf};
use crate::tag::Tid;
use crate::time::{Instant, Span};

const JOB_SLICE: Span = Span(intf::tuning_JOB_SLICE as i64);
/// How often to look for an ejection, which nothing announces, and for starving jobs.
const ROUNDS: Span = Span::millis(250);
/// A job held this long is run as untagged work, before the watchdog's 5 s are up.
const STARVING: Span = Span(intf::tuning_STARVING as i64);
/// How soon to try again when scx_rustland_core has no room for a dispatch.
const CONGESTED: Span = Span::millis(1);
/// How soon a kernel thread may ask again to interrupt a job.
const TICK: Span = Span::millis(4);
const MOST_ASKING: usize = 64;

const ANY_CPU: i32 = -1;

pub struct Decider {
    mirror: Mirror,
    // See src/bpf/user/programs.bpf.h.
    summon: Program,
    interrupts: Program,
    collect: Program,
    shares: FairShares,
    /// Each thread's latest hand-over. A waiting thread is handed over again at each change of its
    /// attributes. scx_rustland_core carries out a stale dispatch for any CPU, and that sets the slice of
    /// a thread that may be running. If the thread yields just then, it is queued with no slice, and the
    /// kernel logs a warning.
    serials: Recent<u64>,
    /// By slot: the threads that wait for the policy, and since when.
    held: Vec<Option<(Runnable, Instant)>>,
    /// The slot of each thread whose job is held, and the reverse.
    slots: HashMap<Tid, usize>,
    tids: Vec<Tid>,
    /// The threads that have overrun, and wish to outweigh other untagged work.
    reclaiming: HashSet<Tid>,
    /// Threads that have just come to be dispatched as untagged work.
    untagged: VecDeque<Runnable>,
    /// Those that wait here while jobs have every CPU. In the ring they would hold up the next job.
    deferred: VecDeque<Runnable>,
    /// The kernel threads among those that have used up their share for now.
    asking: Vec<Tid>,
    /// By CPU: the last time that a higher class took it, and its thread was freed.
    freed: Vec<i64>,
    dropped_nudges: u32,
}

impl Decider {
    pub fn new(mirror: Mirror, bpf: &Bpf) -> Result<Self> {
        Ok(Self {
            mirror,
            summon: Program::of(&bpf.skel.progs.user_summon)?,
            interrupts: Program::of(&bpf.skel.progs.user_interrupts)?,
            collect: Program::of(&bpf.skel.progs.user_collect)?,
            shares: FairShares::default(),
            serials: Recent::default(),
            held: vec![None; MAX_TAGS + 1],
            // A table under half full reuses its room, however keys come and go.
            slots: HashMap::with_capacity(2 * MAX_TAGS + 2),
            tids: vec![0; MAX_TAGS + 1],
            reclaiming: HashSet::with_capacity(2 * MAX_TAGS + 2),
            untagged: VecDeque::with_capacity(2 * MAX_TAGS),
            deferred: VecDeque::with_capacity(MAX_TAGS),
            asking: Vec::with_capacity(MOST_ASKING),
            freed: vec![0; MAX_CPUS],
            dropped_nudges: 0,
        })
    }

    pub fn run(
        mut self,
        carrier: &mut dyn Carrier,
        nudges: &Ring<u32>,
        control: &Control,
    ) -> Result<Option<UserExitInfo>> {
        let mut next_round = now();
        loop {
            self.take_in(carrier, nudges);
            let mut has_room = false;
            for domain in 0..self.mirror.machines.len() {
                self.mirror.settle(domain);
                has_room |= self.dispatch_jobs(domain, carrier);
            }
            if now() >= next_round {
                if let Some(exit) = carrier.exit_info() {
                    return Ok(Some(exit));
                }
                self.relieve_starving();
                next_round = now() + ROUNDS;
            }
            let done = self.dispatch_untagged(carrier, has_room);
            // If the CPU has just gone, staying is no harm.
            let _ = spare_tight_job(&self.mirror);
            let timeout = match done {
                false => CONGESTED,
                true if self.asking.is_empty() => next_round - now(),
                true => TICK,
            };
            if !control.sleep(&[nudges.as_fd(), carrier.queue_fd()], Some(timeout))? {
                return Ok(carrier.exit_info());
            }
        }
    }

    fn take_in(&mut self, carrier: &mut dyn Carrier, nudges: &Ring<u32>) {
        let now = now();
        nudges.drain(MAX_TAGS, |slot| self.refresh(slot as usize, now));
        let dropped = self.mirror.tables.dropped_nudges();
        if std::mem::replace(&mut self.dropped_nudges, dropped) != dropped {
            (1..=MAX_TAGS).for_each(|slot| self.refresh(slot, now));
        }
        while self.untagged.len() < MAX_TAGS
            && let Some(thread) = carrier.next()
        {
            self.serials.set(thread.tid, thread.serial);
            let Some(&slot) = self.slots.get(&thread.tid) else {
                self.untagged.push_back(thread);
                continue;
            };
            self.held[slot] = Some((thread, now));
            // We are not told of a job's end that leaves nothing to decide.
            if u32::from(self.mirror.tables.job_state(slot)) == intf::job_state_JOB_ASLEEP {
                self.refresh(slot, now);
            }
        }
    }

    fn refresh(&mut self, slot: usize, now: Instant) {
        if slot == 0 {
            return;
        }
        let job = self.mirror.refresh(slot, now);
        if job.is_reclaiming() != self.reclaiming.contains(&job.tid)
            && !self.reclaiming.remove(&job.tid)
        {
            self.reclaiming.insert(job.tid);
        }
        let tid = if job.is_held() && !job.is_lending() { job.tid } else { 0 };
        if tid == self.tids[slot] {
            return;
        }
        if self.slots.get(&self.tids[slot]) == Some(&slot) {
            self.slots.remove(&self.tids[slot]);
        }
        self.untagged.extend(self.held[slot].take().map(|(thread, _)| thread));
        self.tids[slot] = tid;
        if tid != 0 {
            self.slots.insert(tid, slot);
            // The thread may have come before its job did.
            self.held[slot] = self.take_untagged(tid).map(|thread| (thread, now));
        }
    }

    fn take_untagged(&mut self, tid: Tid) -> Option<Runnable> {
        [&mut self.untagged, &mut self.deferred].into_iter().find_map(|queue| {
            queue.iter().rposition(|thread| thread.tid == tid).and_then(|place| queue.remove(place))
        })
    }

    /// Dispatches the thread `tid` as a CPU's job, if it is here. It may be the holder of a lock.
    fn send_as_job(&mut self, tid: Tid, cpu: usize, carrier: &mut dyn Carrier) -> bool {
        let mut send =
            |thread: &Runnable| carrier.dispatch(thread, Some(cpu), JOB_SLICE, AFTER_KTHREADS);
        if let Some(&slot) = self.slots.get(&tid) {
            return self.held[slot].take_if(|(thread, _)| send(thread)).is_some();
        }
        let Some(thread) = self.take_untagged(tid) else { return false };
        send(&thread) || (self.untagged.push_back(thread), false).1
    }

    /// Gets each linked job to its CPU. Says whether any CPU has none.
    fn dispatch_jobs(&mut self, id: usize, carrier: &mut dyn Carrier) -> bool {
        let mut has_room = false;
        for seat in 0..self.mirror.tables.seats(id) as usize {
            let slot = self.mirror.tables.linked_to(id, seat);
            let cpu = usize::from(self.mirror.tables.cpu_in(id, seat));
            self.free_displaced(cpu);
            has_room |= slot == 0;
            if slot == 0 || self.mirror.runs_as_job(cpu, slot) {
                continue;
            }
            let runner = Some(self.mirror.tables.runner(slot as usize)).filter(|&tid| tid != 0);
            let tid = runner.unwrap_or(self.tids[slot as usize]);
            let sent = self.send_as_job(tid, cpu, carrier);
            if self.summon.call(intf::summons { cpu: cpu as u32, sent: sent.into() }).is_err() {
                requeue(tid);
            }
        }
        has_room
    }

    /// On older kernels only the scheduler's own ops can take a thread back from a CPU that a higher
    /// class has taken, and scx_rustland_core's do not.
    fn free_displaced(&mut self, cpu: usize) {
        let since = self.mirror.tables.withhold_at(cpu);
        if since != Instant::NEVER.0 && std::mem::replace(&mut self.freed[cpu], since) != since {
            requeue(self.mirror.tables.cpu(cpu).displaced);
        }
    }

    /// Says whether all that should go now has gone.
    fn dispatch_untagged(&mut self, carrier: &mut dyn Carrier, has_room: bool) -> bool {
        while let Some(tid) = self.asking.pop() {
            let thread = self.take_untagged(tid);
            self.untagged.extend(thread);
        }
        let mut send = |thread: &Runnable, cpu: Option<u32>| {
            // If in doubt it goes, as a thread whose latest hand-over is dropped never runs again.
            if self.serials.is_superseded(thread.tid, thread.serial) {
                return true;
            }
            let weight =
                if self.reclaiming.contains(&thread.tid) { u64::MAX } else { thread.weight };
            let (slice, vtime) = self.shares.place(&Runnable { weight, ..*thread });
            carrier.dispatch(thread, cpu.map(|cpu| cpu as usize), slice, vtime)
        };
        let mut is_news = has_room && !self.deferred.is_empty();
        while self.deferred.len() < MAX_TAGS
            && let Some(thread) = self.untagged.pop_front()
        {
            let answer = self.interrupts.ask(thread.tid).unwrap_or(0);
            if answer == intf::answer_ASK_LATER && self.asking.len() < MOST_ASKING {
                self.asking.push(thread.tid);
            }
            match answer.checked_sub(1).filter(|_| answer != intf::answer_ASK_LATER) {
                Some(cpu) if send(&thread, Some(cpu)) => drop(self.collect.call(cpu)),
                _ => {
                    self.deferred.push_back(thread);
                    is_news = true;
                }
            }
        }
        let must_send = has_room || !self.untagged.is_empty();
        while must_send && self.deferred.front().is_some_and(|thread| send(thread, None)) {
            self.deferred.pop_front();
        }
        if is_news {
            let _ = self.collect.call(ANY_CPU);
        }
        !must_send || self.deferred.is_empty() && self.untagged.is_empty()
    }

    fn relieve_starving(&mut self) {
        let limit = now() - STARVING;
        for &slot in self.slots.values() {
            let starving = self.held[slot].take_if(|&mut (_, since)| since < limit);
            self.untagged.extend(starving.map(|(thread, _)| thread));
        }
    }
}
