// What part of the trace is in view, and how the reader moves it.

const byId = (id) => document.getElementById(id);
const view = { ...whole, task: null, missed: null, hovered: null };
let framePending = false;

function render() {
  framePending = false;
  drawOverview(byId("overview"), view);
  const omitted = drawTimeline(byId("timeline"), view);
  byId("omitted").textContent = omitted.length ? `Zoom in for ${new Intl.ListFormat("en-GB").format(omitted.sort())}.` : "";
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

/** Picks out one task or one missed job, or with neither nothing, and dims the rest. */
function pick({ task = null, missed = null }) {
  Object.assign(view, { task, missed });
  fillFocus(missed);
  redraw();
}

function follow(task) {
  pick({ task: task === view.task ? null : task });
}

function showMiss(job) {
  const { release, finish } = job.miss;
  pick({ missed: job });
  show((release + finish) / 2, (finish - release) * 1.6);
}

/** Goes to the miss after (1) or before (-1) the one in hand, or else the view's start. */
function stepMiss(direction) {
  if (missedJobs.length === 0) return;
  let index = missedJobs.indexOf(view.missed);
  const deadline = view.missed?.miss.deadline;
  if (index < 0 || deadline < view.from || deadline > view.to) {
    index = firstWhere(missedJobs, ({ miss }) => miss.deadline >= view.from) - (direction > 0);
  }
  showMiss(missedJobs.at((index + direction) % missedJobs.length));
}

function listenToTimeline(canvas) {
  const across = (pixels) => pixels / (canvas.clientWidth - GUTTER);
  let [lastX, travelled] = [0, 0];
  canvas.addEventListener("wheel", (event) => {
    const at = across(event.clientX - canvas.getBoundingClientRect().left - GUTTER);
    // The timeline may fill the window, so the page must still be able to scroll.
    if (at < 0 || (event.deltaY > 0 && view.to - view.from >= whole.to - whole.from - 1)) return;
    event.preventDefault();
    pan(across(event.deltaX));
    zoom(1.002 ** event.deltaY, at);
  }, { passive: false });
  canvas.addEventListener("pointerdown", (event) => { [lastX, travelled] = [event.clientX, 0]; });
  canvas.addEventListener("pointermove", (event) => {
    showTip(event.buttons ? {} : pointedAt(event), event);
    if (!event.buttons) return;
    pan(across(lastX - event.clientX));
    [lastX, travelled] = [event.clientX, travelled + Math.abs(event.clientX - lastX)];
  });
  canvas.addEventListener("pointerleave", (event) => showTip({}, event));
  canvas.addEventListener("click", (event) => {
    if (travelled >= 4) return;
    const { job, task = null } = pointedAt(event);
    if (job?.miss) pick({ missed: job });
    else follow(task);
  });
}

function listen() {
  listenToTimeline(byId("timeline"));
  const centre = (event) => {
    const time = scaleOf(whole, event.target.clientWidth).time(event.offsetX);
    if (event.buttons) show(time, view.to - view.from);
  };
  for (const type of ["pointerdown", "pointermove"]) byId("overview").addEventListener(type, centre);
  const keys = {
    w: () => zoom(0.7), s: () => zoom(1 / 0.7), a: () => pan(-0.15), d: () => pan(0.15),
    n: () => stepMiss(1), p: () => stepMiss(-1), Escape: () => pick({}),
  };
  addEventListener("keydown", (event) => event.ctrlKey || event.metaKey || keys[event.key]?.());
  const buttons = {
    "zoom-in": () => zoom(0.5),
    "zoom-out": () => zoom(2),
    "zoom-all": () => zoom(Infinity),
    "previous-miss": () => stepMiss(-1),
    "next-miss": () => stepMiss(1),
    unpick: () => pick({}),
  };
  for (const [id, action] of Object.entries(buttons)) {
    byId(id).addEventListener("click", action);
    byId(id).disabled = id.endsWith("miss") && missedJobs.length === 0;
  }
  addEventListener("resize", redraw);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
    paints.clear();
    hatchings.clear();
    fillLegend();
    redraw();
  });
}
