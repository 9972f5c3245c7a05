// Painting the timeline. It costs time by the pixel, not by the job, however far the view is zoomed out.

/** Marks of one kind are left out of a row where they would on average be closer than this. */
const MARK_ROOM = 36;
/** With more jobs than this in view, only a picked task's releases and deadlines are marked. */
const MOST_MARKED = 200;
/** Where a task's jobs are closer than this, its row shows how its time divides, and no single job. */
const JOB_ROOM = 8;

/** Dims what follows, unless it belongs to the miss in hand or the task that is followed. */
function fade(pen, view, job) {
  const stands = view.missed ? job === view.missed : !view.task || job?.task === view.task;
  pen.globalAlpha = stands ? 1 : 0.25;
}

function isCrowded(items, scale, room) {
  return countBetween(items, scale.from, scale.to) * room > scale.width - GUTTER;
}

const pickedTask = (view) => view.missed?.task ?? view.task;

/** The tasks that have a row, in order. One that is picked out takes the last if it has none. */
function rowsOf(view) {
  const [rows, picked] = [missesFirst.slice(0, ROWS), pickedTask(view)];
  return !picked || rows.includes(picked) ? rows : [...rows.slice(0, -1), picked];
}

function caption(pen, above, text) {
  box(pen, paint("card"), GUTTER, above - 17, pen.measureText(text).width + 8, 14);
  label(pen, text, GUTTER + 2, above - 10);
}

function drawAxis(pen, scale) {
  const step = roundStep(scale.perPixel * 90);
  for (let time = Math.ceil(scale.from / step) * step, left = 100; time <= scale.to && left--; time += step) {
    const [x, text] = [Math.round(scale.x(time)), formatTime(time, step)];
    box(pen, paint("line"), x, 4, 1, CHART_TOP + CHART);
    if (x + 4 + pen.measureText(text).width < scale.width) label(pen, text, x + 4, 9);
  }
}

/** Calls `draw` with each stretch in view, its left edge and its width. */
function eachBar({ pen, scale, view }, items, draw) {
  eachInView(items, scale, 1, (item) => {
    const [left, right] = [Math.max(scale.x(item.time), GUTTER), Math.min(scale.x(item.end), scale.width)];
    fade(pen, view, item.job);
    draw(item, left, Math.max(1, right - left - (right - left > 4)));
  });
}

/** Draws marks at least `gap` pixels apart. */
function drawMarks({ pen, scale, view }, items, gap, y, markOf) {
  eachInView(items, scale, gap, (item) => {
    fade(pen, view, item.job);
    markOf(item).draw(pen, scale.x(item.time), y);
  });
}

function drawLane(scene, lane, above) {
  const { pen, scale } = scene;
  const [top, height] = [above + ABOVE_LANE, LANE - ABOVE_LANE - 2];
  box(pen, paint("lane"), GUTTER, top, scale.width, height);
  eachBar(scene, lane.holds, ({ holder }, left, width) => {
    pen.globalAlpha = 1;
    BARS[holder].draw(pen, left, top, width, height);
  });
  eachBar(scene, lane.spells, ({ job: { task, miss } }, left, width) => {
    // A spell of less than a pixel must not make its CPU look full.
    const busy = width > 1 ? 1 : shareOf(lane.spells, scale.time(left), scale.time(left + 1));
    BARS.running.draw(pen, left, top + height * (1 - busy), width, height * busy, task.colour);
    if (miss) BARS.late.draw(pen, left, top, width, height);
    if (width < 36 && (width < 14 || pen.measureText(task.name).width > width - 6)) return;
    // Those that a missed job waited for are dimmed, but must still be known by name.
    const colour = pen.globalAlpha < 1 ? paint("quiet") : task.textColour;
    pen.globalAlpha = 1;
    label(pen, shortened(pen, task.name, width - 6), left + 3, top + height / 2, "left", colour);
  });
  if (isCrowded(lane.preemptions, scale, 2 * MARK_ROOM)) scene.omitted.add("preemptions");
  else drawMarks(scene, lane.preemptions, 3, top, ({ reason }) => reason === "zero-laxity" ? MARKS.zeroLaxity : MARKS.preemption);
}

/** From the bottom up, the parts of each moment in which the task ran, was blocked and waited. */
function drawShares({ pen, scale, view }, task, top, height) {
  const step = 3;
  const share = (list, x) => shareOf(list, scale.time(x), scale.time(x + step));
  fade(pen, view, { task });
  const alpha = pen.globalAlpha;
  const layers = [[task.colour, 0.3, task.lives], [paint("quiet"), 1, task.spells, task.naps], [task.colour, 1, task.spells]];
  for (const [fillStyle, strength, ...lists] of layers) {
    pen.beginPath();
    for (let x = GUTTER; x < scale.width && lists.at(-1).length; x += step) {
      pen.rect(x, top + height, step, -Math.round(height * Math.min(1, lists.reduce((sum, list) => sum + share(list, x), 0))));
    }
    Object.assign(pen, { fillStyle, globalAlpha: alpha * strength });
    pen.fill();
  }
}

function drawRow(scene, task, above) {
  const { pen, scale, view } = scene;
  const [top, height, middle] = [above + 4, ROW - 9, above + (ROW - 1) / 2];
  const bars = (items, kind) => eachBar(scene, items, (_, left, width) => {
    // The line of waiting runs under the other states, and would show through a dimmed one.
    if (pen.globalAlpha < 1) pen.clearRect(left, top, width, height);
    kind.draw(pen, left, top, width, height, task.colour);
  });
  box(pen, paint("lane"), GUTTER, above + ROW - 1, scale.width, 1);
  if (isCrowded(task.lives, scale, JOB_ROOM)) {
    scene.omitted.add("single jobs");
    drawShares(scene, task, top, height);
  } else {
    bars(task.lives, BARS.waiting);
    bars(task.naps, BARS.blocked);
    bars(task.spells, BARS.running);
  }
  bars(task.overruns, BARS.overrun);
  const isBusy = task !== pickedTask(view) && countBetween(lives, scale.from, scale.to) > MOST_MARKED;
  if (isBusy || isCrowded(task.releases, scale, MARK_ROOM)) {
    scene.omitted.add("releases").add("deadlines");
  } else {
    drawMarks(scene, task.releases, 1, middle, () => MARKS.release);
    drawMarks(scene, task.deadlines, 1, middle, () => MARKS.deadline);
  }
  drawMarks(scene, task.misses, 12, middle, () => MARKS.miss);
  pen.globalAlpha = 1;
  if (view.missed?.task === task) MARKS.miss.draw(pen, scale.x(view.missed.miss.deadline), middle);
}

/** Shades a job's time from its release to its deadline, and in red from there to its end. */
function drawWindow(pen, scale, job) {
  const dates = job.miss ?? job;
  const [release, deadline, end] = [dates.release, dates.deadline, dates.finish ?? dates.deadline].map(scale.x);
  BARS.window.draw(pen, release, AXIS, deadline - release, CHART_TOP + CHART);
  BARS.overdue.draw(pen, deadline, AXIS, Math.max(0, end - deadline), CHART_TOP + CHART);
}

function drawGutter(pen, view, ticks) {
  const right = GUTTER - 10;
  pen.clearRect(0, 0, GUTTER - 6, CHART_TOP + CHART);
  lanes.forEach(({ cpu }, row) => label(pen, `CPU ${cpu}`, right, AXIS + (row + 0.5) * LANE + ABOVE_LANE / 2, "right"));
  const picked = pickedTask(view);
  rowsOf(view).forEach((task, row) => {
    const y = ROWS_TOP + (row + 0.5) * ROW;
    pen.globalAlpha = !picked || task === picked ? 1 : 0.55;
    box(pen, task.colour, right - 8, y - 4.5, 8, 8);
    label(pen, shortened(pen, task.name, right - 14), right - 13, y, "right", paint(task.missed ? "bad" : "ink"));
  });
  pen.globalAlpha = 1;
  for (const [text, y] of ticks) label(pen, text, right, y, "right");
}

/** Gives the names of what was too crowded to draw. */
function drawTimeline(canvas, view) {
  const scale = scaleOf(view, canvas.clientWidth);
  const pen = prepare(canvas, scale.width, CHART_TOP + CHART);
  const scene = { pen, scale, view, omitted: new Set() };
  drawAxis(pen, scale);
  lanes.forEach((lane, row) => {
    drawLane(scene, lane, AXIS + row * LANE);
    pen.globalAlpha = 1;
  });
  rowsOf(view).forEach((task, row) => drawRow(scene, task, ROWS_TOP + row * ROW));
  const some = ROWS < tasks.length ? `, the first ${ROWS} of ${tasks.length}` : "";
  const shares = scene.omitted.has("single jobs") ? ": a crowded row shows its shares of time running (solid), blocked (grey) and waiting (pale)" : "";
  caption(pen, ROWS_TOP, `Tasks${some}${shares}`);
  const height = lanes.length * LANE;
  for (const [items, mark] of [[violations, MARKS.violation], [gaps, MARKS.gap]]) {
    eachInView(items, scale, MARK_ROOM, ({ time }) => mark.draw(pen, scale.x(time), AXIS + height / 2, height));
  }
  const ticks = drawLaxity(pen, scale, view);
  for (const job of new Set([view.missed, view.hovered])) if (job) drawWindow(pen, scale, job);
  drawGutter(pen, view, ticks);
  return [...scene.omitted];
}
