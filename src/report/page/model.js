// The report's data, indexed by time. Times are nanoseconds since the trace's first event.

const data = JSON.parse(document.getElementById("data").textContent);
const byTime = (a, b) => a.time - b.time;

// No red, which is kept for misses. Each round of hues is darker or paler than the last.
const HUES = [215, 150, 42, 275, 185, 90, 320, 25, 245];
const SHADES = ["58% 62%", "52% 44%", "70% 78%"];
/** Each of a task's lists, and of a lane's, is in order of `time`, when its item begins. */
const tasks = data.tasks.map((task, index) => {
  const round = Math.floor(index / HUES.length) % SHADES.length;
  return {
    ...task,
    histogram: data.histograms[index],
    colour: `hsl(${HUES[index % HUES.length]} ${SHADES[round]})`,
    textColour: round === 1 ? "#ffffff" : "#10151f",
    lives: [], spells: [], naps: [], overruns: [], releases: [], deadlines: [], misses: [],
  };
});
const missesFirst = [...tasks].sort((a, b) => b.missed - a.missed || (a.deadline_ns ?? 0) - (b.deadline_ns ?? 0));

const jobs = data.jobs.map(([task, release, due, end, budget, overrun]) => ({
  task: tasks[task], release, deadline: release + due, end: release + end, budget, overrun,
  spells: [], blocked: 0, miss: null,
}));
for (const [index, miss] of data.misses) {
  // A simulated job's true dates can be earlier than those that the scheduler was given.
  const job = Object.assign(jobs[index], { miss });
  miss.release ??= job.release;
  miss.deadline ??= job.deadline;
  miss.finish = miss.deadline + miss.lateness;
}
const missedJobs = jobs.filter((job) => job.miss).sort((a, b) => a.miss.deadline - b.miss.deadline);

const lanes = data.cpus.map((cpu) => ({ cpu, spells: [], holds: [], preemptions: [] }));
const laneOf = new Map(lanes.map((lane) => [lane.cpu, lane]));

for (const [job, cpu, time, length, lent] of data.spells) {
  const spell = { time, end: time + length, cpu, lent, job: jobs[job] };
  spell.job.spells.push(spell);
  if (!lent) spell.job.task.spells.push(spell);
  laneOf.get(cpu)?.spells.push(spell);
}
for (const [job, time, length] of data.naps) {
  jobs[job].blocked += length;
  jobs[job].task.naps.push({ time, end: time + length, job: jobs[job] });
}
for (const [cpu, holder, time, length] of data.holds) {
  laneOf.get(cpu)?.holds.push({ time, end: time + length, holder });
}
for (const [time, cpu, job, laxity, victim, victimLaxity, reason] of data.preemptions) {
  const preemption = { time, job: jobs[job], laxity, victim: tasks[victim], victimLaxity, reason };
  laneOf.get(cpu)?.preemptions.push(preemption);
}
for (const job of jobs) {
  const { task, release, deadline, end, overrun } = job;
  // A job that is released before the last has ended takes over the row only then.
  task.lives.push({ time: Math.min(Math.max(release, task.lives.at(-1)?.end ?? release), end), end, job });
  task.releases.push({ time: release, job });
  (job.miss ? task.misses : task.deadlines).push({ time: job.miss?.deadline ?? deadline, job });
  if (overrun !== null) task.overruns.push({ time: overrun, end: Math.max(end, overrun), job });
  job.least = laxityCurve(job).reduce((least, [, laxity]) => Math.min(least, laxity), Infinity);
}
for (const task of tasks) {
  for (const marks of [task.releases, task.deadlines, task.misses]) marks.sort(byTime);
}

const missMarks = missedJobs.map((job) => ({ time: job.miss.deadline }));
const violations = data.violations.map(([time, { kind, detail }]) => ({ time, text: `${kind}: ${detail}` })).sort(byTime);
const gaps = data.gaps.map((time) => ({ time, text: "events were dropped here" }));

/** Every job by release. `reach` is the latest end so far, which finds those alive at a time. */
const lives = jobs.map((job) => ({ time: job.release, job })).sort(byTime);
lives.reduce((reach, life) => (life.reach = Math.max(reach, life.job.end)), -Infinity);

// A flight recorder's first jobs were released before its first event.
const earliest = Math.max(0, Math.min(lives[0]?.time ?? 0, missedJobs[0]?.miss.release ?? Infinity));
const whole = {
  from: earliest,
  to: jobs.reduce((to, job) => Math.max(to, job.end, job.miss?.deadline ?? 0), earliest + 1000),
};

/** The first index from `low` at which `holds` is true, in a list where it then stays true. */
function firstWhere(list, holds, low = 0) {
  let high = list.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (holds(list[middle])) high = middle;
    else low = middle + 1;
  }
  return low;
}

const endOf = (item) => item.end ?? item.time;

function countBetween(items, from, to) {
  return firstWhere(items, (item) => item.time > to) - firstWhere(items, (item) => endOf(item) >= from);
}

/** The part of the time from `from` to `to` that the stretches in `list` cover. */
function shareOf(list, from, to) {
  let total = 0;
  list.sums ??= Float64Array.from(list, ({ time, end }) => (total += end - time));
  const before = (time) => {
    const last = firstWhere(list, (item) => item.time > time) - 1;
    return last < 0 ? 0 : list.sums[last] - Math.max(0, list[last].end - time);
  };
  return (before(to) - before(from)) / (to - from);
}

function jobsBetween(from, to) {
  const first = firstWhere(lives, (life) => life.reach >= from);
  const candidates = lives.slice(first, firstWhere(lives, (life) => life.time > to));
  return candidates.map((life) => life.job).filter((job) => job.end >= from);
}

/** The corners of a job's laxity, as [time, laxity]: it falls except while the job runs. */
function laxityCurve(job) {
  let left = job.budget;
  const corner = (time) => [time, job.deadline - left - time];
  const corners = [corner(job.release)];
  for (const spell of job.spells) {
    corners.push(corner(spell.time));
    left = Math.max(0, left - (spell.end - spell.time));
    corners.push(corner(spell.end));
  }
  corners.push(corner(job.overrun ?? job.end));
  return corners;
}

function unitOf(size) {
  return [[1e9, "s"], [1e6, "ms"], [1e3, "µs"]].find(([unit]) => Math.abs(size) >= unit) ?? [1, "ns"];
}

function formatSpan(span) {
  if (span === null || span === undefined) return "–";
  const [unit, name] = unitOf(span);
  return span === 0 ? "0" : `${Number((span / unit).toPrecision(4))} ${name}`;
}

const formatLateness = (miss) => (miss.unfinished ? "over " : miss.estimated ? "~" : "") + formatSpan(miss.lateness);
const formatMisses = ({ missed, unclear }) => (missed === null ? "?" : unclear ? `${missed}+` : missed);

/** An instant, with enough digits to tell it from one that is `step` away. */
function formatTime(time, step = 1e3) {
  const [unit, name] = unitOf(Math.max(Math.abs(time), step));
  const digits = Math.max(0, Math.ceil(Math.log10(unit / step) - 1e-9));
  const number = Number((time / unit).toFixed(digits));
  return number === 0 ? "0" : `${number} ${name}`;
}
