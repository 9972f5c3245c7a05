// What part of the trace is in view, and how the reader moves it.

const byId = (id) => document.getElementById(id);
const view = { ...whole, task: null, hovered: null };
let framePending = false;

function render() {
  framePending = false;
  drawOverview(byId("overview"), view);
  drawTimeline(byId("timeline"), view);
  const step = roundStep((view.to - view.from) / 1000);
  const following = view.task ? `, following ${view.task.name}` : "";
  byId("range").textContent = `${formatTime(view.from, step)} to ${formatTime(view.to, step)}${following}`;
}

function redraw() {
  if (!framePending) requestAnimationFrame(render);
  framePending = true;
}

/** Shows `span` of the trace, with `time` at the fraction `at` of the way across. */
function show(time, span, at = 0.5) {
  span = Math.min(Math.max(span, 1000), whole.to - whole.from);
  view.from = Math.min(Math.max(time - span * at, whole.from), whole.to - span);
  view.to = view.from + span;
  redraw();
}

function zoom(factor, at = 0.5) {
  const span = view.to - view.from;
  show(view.from + span * at, span * factor, at);
}

function pan(fraction) {
  const span = view.to - view.from;
  show(view.from + span * fraction, span, 0);
}

function follow(task) {
  view.task = task === view.task ? null : task;
  redraw();
}

function showJob(job) {
  const end = Math.max(job.end, job.deadline);
  view.hovered = job;
  show((job.release + end) / 2, (end - job.release) * 1.6);
}

/** Goes to the miss after (1) or before (-1) the one in hand, or else the view's start. */
function stepMiss(direction) {
  let index = missedJobs.indexOf(view.miss);
  if (index < 0 || view.miss.deadline < view.from || view.miss.deadline > view.to) {
    index = firstWhere(missedJobs, (job) => job.deadline >= view.from) - (direction > 0);
  }
  view.miss = missedJobs.at((index + direction) % missedJobs.length);
  showJob(view.miss);
}

function describeJob(job) {
  const ran = job.spells.reduce((sum, spell) => sum + spell.end - spell.time, 0);
  return [
    `${job.task.name} (thread ${job.task.tid})`,
    `released at ${formatTime(job.release)}, due at ${formatTime(job.deadline)}`,
    `ran ${formatSpan(ran)} of ${formatSpan(job.budget)}; least laxity ${formatSpan(job.least)}`,
    job.miss ? `missed by ${formatSpan(job.miss.lateness_ns)}: ${job.miss.explanation}` : `ended after ${formatSpan(job.end - job.release)}`,
  ].join("\n");
}

function describePreemption({ time, job, laxity, victim, victimLaxity, reason }) {
  return `${reason} preemption at ${formatTime(time)}\n` +
    `${job.task.name} (laxity ${formatSpan(laxity)}) took the CPU from ${victim.name} (laxity ${formatSpan(victimLaxity)})`;
}

/** The job and the words for what is under the pointer. */
function pointedAt(event) {
  const frame = byId("timeline").getBoundingClientRect();
  const scale = scaleOf(view, frame.width);
  const [time, y] = [scale.time(event.clientX - frame.left), event.clientY - frame.top - AXIS];
  const lane = lanes[Math.floor(y / LANE)];
  if (!lane || time < view.from) return {};
  const near = (items, pixels) => {
    const item = items[firstWhere(items, (item) => (item.end ?? item.time) >= time - pixels * scale.perPixel)];
    return item?.time <= time + pixels * scale.perPixel ? item : undefined;
  };
  const [above, below] = [y % LANE < MARKS + 5, y % LANE > LANE - MARKS - 2];
  const preemption = above && near(lane.preemptions, 5);
  if (preemption) return { job: preemption.job, text: describePreemption(preemption) };
  const marks = above ? [lane.misses, lane.deadlines] : below ? [lane.overruns, lane.releases] : [];
  const job = (marks.map((items) => near(items, 5)).find(Boolean) ?? near(lane.spells, 0.5))?.job;
  if (job) return { job, text: describeJob(job) };
  const hold = near(lane.holds, 1);
  return hold ? { text: `withheld for ${formatSpan(hold.end - hold.time)}: ${hold.holder}` } : {};
}

function showTip({ job = null, text }, event) {
  const tip = byId("tip");
  Object.assign(tip, { hidden: !text, textContent: text ?? "" });
  tip.style.left = `${Math.max(0, Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${event.clientY + 18}px`;
  if (job !== view.hovered) redraw();
  view.hovered = job;
}

function listenToTimeline(canvas) {
  const across = (pixels) => pixels / (canvas.clientWidth - GUTTER);
  let [lastX, travelled] = [0, 0];
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    pan(across(event.deltaX));
    zoom(1.002 ** event.deltaY, across(event.clientX - canvas.getBoundingClientRect().left - GUTTER));
  }, { passive: false });
  canvas.addEventListener("pointerdown", (event) => { [lastX, travelled] = [event.clientX, 0]; });
  canvas.addEventListener("pointermove", (event) => {
    showTip(event.buttons ? {} : pointedAt(event), event);
    if (!event.buttons) return;
    pan(across(lastX - event.clientX));
    [lastX, travelled] = [event.clientX, travelled + Math.abs(event.clientX - lastX)];
  });
  canvas.addEventListener("pointerleave", (event) => showTip({}, event));
  canvas.addEventListener("click", (event) => travelled < 4 && follow(pointedAt(event).job?.task ?? null));
}

function listen() {
  listenToTimeline(byId("timeline"));
  const centre = (event) => {
    const time = scaleOf(whole, event.target.clientWidth).time(event.offsetX);
    if (event.buttons) show(time, view.to - view.from);
  };
  for (const type of ["pointerdown", "pointermove"]) byId("overview").addEventListener(type, centre);
  const keys = { w: () => zoom(0.7), s: () => zoom(1 / 0.7), a: () => pan(-0.15), d: () => pan(0.15) };
  addEventListener("keydown", (event) => event.ctrlKey || event.metaKey || keys[event.key]?.());
  const buttons = {
    "zoom-in": () => zoom(0.5),
    "zoom-out": () => zoom(2),
    "zoom-all": () => zoom(Infinity),
    "previous-miss": () => stepMiss(-1),
    "next-miss": () => stepMiss(1),
  };
  for (const [id, action] of Object.entries(buttons)) {
    byId(id).addEventListener("click", action);
    byId(id).disabled = id.endsWith("miss") && missedJobs.length === 0;
  }
  addEventListener("resize", redraw);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
}
