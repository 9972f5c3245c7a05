// The report's data, indexed by time. Times are nanoseconds since the trace's first event.

const data = JSON.parse(document.getElementById("data").textContent);
const byTime = (a, b) => a.time - b.time;

// No red, which is kept for misses.
const HUES = [215, 150, 42, 275, 185, 95, 320, 25, 245, 65];
const tasks = data.tasks.map((task, index) => ({
  ...task,
  histogram: data.histograms[index],
  colour: `hsl(${HUES[index % HUES.length]} 58% ${[62, 74, 52][Math.floor(index / HUES.length) % 3]}%)`,
}));

const jobs = data.jobs.map(([task, release, due, end, budget, overrun]) => ({
  task: tasks[task], release, deadline: release + due, end: release + end, budget, overrun,
  spells: [], miss: null,
}));
for (const [job, miss] of data.misses) jobs[job].miss = miss;
const missedJobs = jobs.filter((job) => job.miss).sort((a, b) => a.deadline - b.deadline);

/** What one CPU shows. Each list is in order of `time`, when its item begins. */
const lanes = data.cpus.map((cpu) => ({
  cpu, spells: [], holds: [], releases: [], deadlines: [], preemptions: [], overruns: [], misses: [],
}));
const laneOf = new Map(lanes.map((lane) => [lane.cpu, lane]));

for (const [job, cpu, time, length] of data.spells) {
  const spell = { time, end: time + length, cpu, job: jobs[job] };
  spell.job.spells.push(spell);
  laneOf.get(cpu)?.spells.push(spell);
}
for (const [cpu, holder, time, length] of data.holds) {
  laneOf.get(cpu)?.holds.push({ time, end: time + length, holder });
}
for (const [time, cpu, job, laxity, victim, victimLaxity, reason] of data.preemptions) {
  const preemption = { time, job: jobs[job], laxity, victim: tasks[victim], victimLaxity, reason };
  laneOf.get(cpu)?.preemptions.push(preemption);
}
// A release is marked on the CPU where its job first ran, and a deadline where it last ran.
for (const job of jobs) {
  const [first, last] = [0, -1].map((at) => laneOf.get(job.spells.at(at)?.cpu) ?? lanes[0]);
  first.releases.push({ time: job.release, job });
  (job.miss ? last.misses : last.deadlines).push({ time: job.deadline, job });
  if (job.overrun !== null) last.overruns.push({ time: job.overrun, job });
  job.least = laxityCurve(job).reduce((least, [, laxity]) => Math.min(least, laxity), Infinity);
}
for (const lane of lanes) {
  for (const marks of [lane.releases, lane.deadlines, lane.overruns, lane.misses]) marks.sort(byTime);
}

const faults = [...data.violations.map(([time]) => time), ...data.gaps].map((time) => ({ time })).sort(byTime);

/** Every job by release. `reach` is the latest end so far, which finds those alive at a time. */
const lives = jobs.map((job) => ({ time: job.release, job })).sort(byTime);
lives.reduce((reach, life) => (life.reach = Math.max(reach, life.job.end)), -Infinity);

const whole = {
  from: lives[0]?.time ?? 0,
  to: jobs.reduce((to, job) => Math.max(to, job.end, job.miss ? job.deadline : 0), (lives[0]?.time ?? 0) + 1000),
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
  return span === 0 ? "0" : `${Number((span / unit).toFixed(3))} ${name}`;
}

/** An instant, with enough digits to tell it from one that is `step` away. */
function formatTime(time, step = 1e3) {
  const [unit, name] = unitOf(Math.max(Math.abs(time), step));
  const digits = Math.max(0, Math.ceil(Math.log10(unit / step) - 1e-9));
  return time === 0 ? "0" : `${Number((time / unit).toFixed(digits))} ${name}`;
}
