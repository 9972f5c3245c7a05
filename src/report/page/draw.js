// Painting. The lanes cost time by the pixel, not by the job, however far the view is zoomed out.

const GUTTER = 72;
const AXIS = 22;
const LANE = lanes.length > 16 ? 36 : 52;
const MARKS = 11;
const CHART_TOP = AXIS + lanes.length * LANE + 26;
const CHART = 150;
/** With more jobs than this in view, the laxity chart shows only the least in each column. */
const MOST_CURVES = 1500;

const styles = getComputedStyle(document.documentElement);
const paint = (name) => styles.getPropertyValue(`--${name}`);

/** Clears `canvas`, sizes it for the screen, and gives its context. */
function prepare(canvas, width, height) {
  canvas.style.height = `${height}px`;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return pen;
}

/** Maps the times from `from` to `to` onto the part of `width` to the right of the gutter. */
function scaleOf({ from, to }, width) {
  const perPixel = (to - from) / Math.max(1, width - GUTTER);
  const x = (time) => Math.min(Math.max(GUTTER + (time - from) / perPixel, -1e6), 1e6);
  return { from, to, width, perPixel, x, time: (x) => from + (x - GUTTER) * perPixel };
}

/** Visits the items in view, passing over those that end within `gap` pixels of the last visited. */
function eachInView(items, scale, gap, visit) {
  const end = (item) => item.end ?? item.time;
  let index = firstWhere(items, (item) => end(item) >= scale.from);
  while (index < items.length && items[index].time <= scale.to) {
    visit(items[index]);
    const next = end(items[index]) + gap * scale.perPixel;
    index = firstWhere(items, (item) => end(item) >= next, index + 1);
  }
}

/** 1, 2 or 5 times a power of ten, and at least `least`. */
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(Math.max(least, 1)));
  return [1, 2, 5, 10].map((factor) => factor * power).find((step) => step >= least);
}

function box(pen, colour, x, y, width, height) {
  pen.fillStyle = colour;
  pen.fillRect(x, y, width, height);
}

function label(pen, text, x, y, align = "left") {
  Object.assign(pen, { fillStyle: paint("quiet"), textAlign: align });
  pen.fillText(text, x, y);
}

function path(pen, points) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
}

function drawAxis(pen, scale) {
  const step = roundStep(scale.perPixel * 100);
  for (let time = Math.ceil(scale.from / step) * step, left = 100; time <= scale.to && left--; time += step) {
    box(pen, paint("line"), Math.round(scale.x(time)), AXIS - 6, 1, CHART_TOP + CHART - AXIS + 6);
    label(pen, formatTime(time, step), scale.x(time) + 4, 9);
  }
}

function drawSpells(pen, scale, lane, top, fade) {
  const height = LANE - 2 * MARKS - 2;
  const extent = (item) => [Math.max(scale.x(item.time), GUTTER), Math.min(scale.x(item.end), scale.width)];
  box(pen, paint("lane"), GUTTER, top, scale.width, height);
  eachInView(lane.holds, scale, 1, (hold) => {
    const [left, right] = extent(hold);
    box(pen, paint("held"), left, top + height / 4, Math.max(1, right - left), height / 2);
  });
  const bad = paint("bad");
  eachInView(lane.spells, scale, 1, (spell) => {
    const [left, right] = extent(spell);
    const { task, miss } = spell.job;
    fade(spell.job);
    box(pen, task.colour, left, top, Math.max(1, right - left - 1), height);
    if (miss) box(pen, bad, left, top + height - 3, Math.max(1, right - left - 1), 3);
    if (right - left > 14 && pen.measureText(task.name).width < right - left - 8) {
      Object.assign(pen, { fillStyle: "#10151f", textAlign: "left" });
      pen.fillText(task.name, left + 4, top + height / 2);
    }
  });
}

function drawMarks(pen, scale, lane, top, fade) {
  const [above, below] = [top + MARKS / 2, top + LANE - MARKS / 2 - 2];
  const [ink, card, zero, bad] = ["ink", "card", "zero", "bad"].map(paint);
  const mark = (items, gap, y, corners, style) => eachInView(items, scale, gap, (item) => {
    fade(item.job);
    path(pen, corners.map(([dx, dy]) => [scale.x(item.time) + dx, y + dy]));
    pen.closePath();
    [pen.fillStyle, pen.strokeStyle] = style(item);
    pen.fill();
    pen.stroke();
  });
  const inView = (items) => firstWhere(items, (i) => i.time > scale.to) - firstWhere(items, (i) => i.time >= scale.from);
  const roomy = (items) => inView(items) < scale.width / 5;
  if (roomy(lane.releases)) {
    const ofTask = ({ job }) => [job.task.colour, job.task.colour];
    mark(lane.releases, 1, below, [[0, -3], [3.5, 3], [-3.5, 3]], ofTask);
    mark(lane.deadlines, 1, above, [[0, 3], [3.5, -3], [-3.5, -3]], ofTask);
  }
  const size = roomy(lane.preemptions) ? 5 : 2;
  const diamond = [[0, -size], [size, 0], [0, size], [-size, 0]];
  mark(lane.preemptions, 5, top + MARKS, diamond, ({ reason }) => reason === "zero-laxity" ? [zero, card] : [card, ink]);
  mark(lane.overruns, 4, below, [[-3, -3], [3, -3], [3, 3], [-3, 3]], () => [bad, bad]);
  pen.lineWidth = 2;
  mark(lane.misses, 5, above, [[-4, -4], [4, 4], [0, 0], [4, -4], [-4, 4], [0, 0]], () => [bad, bad]);
  pen.lineWidth = 1;
}

/** Draws the laxity of `shown`, and gives the labels for the gutter. */
function drawLaxity(pen, scale, shown, hovered) {
  const crowded = shown.length > MOST_CURVES;
  const points = crowded ? leastByColumn(shown, scale) : [];
  const [low, high] = laxityRange(crowded ? points.filter(Boolean) : shown, crowded);
  const y = (laxity) => CHART_TOP + 4 + (CHART - 8) * (high - laxity) / (high - low);
  pen.save();
  pen.beginPath();
  pen.rect(0, CHART_TOP, scale.width, CHART);
  pen.clip();
  const step = roundStep((high - low) / 5);
  const ticks = [];
  for (let laxity = Math.ceil(low / step) * step; laxity <= high; laxity += step) {
    box(pen, paint(laxity === 0 ? "zero" : "line"), GUTTER, Math.round(y(laxity)), scale.width, 1);
    ticks.push([formatSpan(laxity), y(laxity)]);
  }
  const bad = paint("bad");
  points.forEach((job, x) => box(pen, job.miss ? bad : job.task.colour, x - 1, y(job.least) - 1, 2.5, 2.5));
  for (const job of crowded ? [] : shown) {
    path(pen, laxityCurve(job).map(([time, laxity]) => [scale.x(time), y(laxity)]));
    Object.assign(pen, { strokeStyle: job.miss ? bad : job.task.colour, lineWidth: job === hovered ? 3.5 : 1.5 });
    pen.stroke();
  }
  pen.restore();
  label(pen, crowded ? "Least laxity" : "Laxity: falls while a job waits, level while it runs", GUTTER + 4, CHART_TOP - 10);
  return ticks;
}

/** The chart's bottom and top. The laxest tenth of the jobs may leave it, or they would flatten the rest. */
function laxityRange(shown, crowded) {
  const highs = Float64Array.from(shown, (job) => crowded ? job.least : job.deadline - job.budget - job.release).sort();
  const low = shown.reduce((least, job) => Math.min(least, job.least), 0);
  return [low, Math.max(highs[Math.floor(highs.length * 0.9)] ?? 0, data.margin, -low / 4, 1000)];
}

/** The job with the least laxity among those that end in each column of pixels. */
function leastByColumn(shown, scale) {
  const columns = [];
  for (const job of shown) {
    const x = Math.min(Math.round(scale.x(job.end)), scale.width);
    if (!(columns[x]?.least <= job.least)) columns[x] = job;
  }
  return columns;
}

function drawTimeline(canvas, view) {
  const scale = scaleOf(view, canvas.clientWidth);
  const pen = prepare(canvas, scale.width, CHART_TOP + CHART);
  const followed = (job) => !view.task || job.task === view.task;
  const fade = (job) => { pen.globalAlpha = followed(job) ? 1 : 0.2; };
  drawAxis(pen, scale);
  lanes.forEach((lane, row) => {
    drawSpells(pen, scale, lane, AXIS + row * LANE + MARKS, fade);
    drawMarks(pen, scale, lane, AXIS + row * LANE, fade);
    pen.globalAlpha = 1;
  });
  pen.setLineDash([3, 3]);
  pen.strokeStyle = paint("bad");
  eachInView(faults, scale, 8, ({ time }) => {
    path(pen, [AXIS, AXIS + lanes.length * LANE].map((y) => [scale.x(time), y]));
    pen.stroke();
  });
  pen.setLineDash([]);
  if (view.hovered) {
    const [left, right] = [view.hovered.release, view.hovered.deadline].map(scale.x);
    pen.globalAlpha = 0.1;
    box(pen, paint("accent"), left, AXIS, right - left, CHART_TOP + CHART - AXIS);
    pen.globalAlpha = 1;
  }
  const ticks = drawLaxity(pen, scale, jobsBetween(view.from, view.to).filter(followed), view.hovered);
  pen.clearRect(0, 0, GUTTER - 5, CHART_TOP + CHART);
  lanes.forEach((lane, row) => label(pen, `CPU ${lane.cpu}`, GUTTER - 10, AXIS + (row + 0.5) * LANE - 1, "right"));
  for (const [text, y] of ticks) label(pen, text, GUTTER - 10, y, "right");
}

/** The share of the CPUs that jobs used, in equal parts of the whole trace. */
const load = (() => {
  const parts = new Float64Array(600);
  const size = (whole.to - whole.from) / parts.length;
  for (const { time, end } of lanes.flatMap((lane) => lane.spells)) {
    const [from, to] = [(time - whole.from) / size, (end - whole.from) / size];
    for (let part = Math.max(0, Math.floor(from)); part < Math.min(to, parts.length); part++) {
      parts[part] += (Math.min(to, part + 1) - Math.max(from, part)) / lanes.length;
    }
  }
  return parts;
})();

function drawOverview(canvas, view) {
  const [scale, height] = [scaleOf(whole, canvas.clientWidth), 30];
  const pen = prepare(canvas, scale.width, height);
  const x = (part) => GUTTER + (scale.width - GUTTER) * part / load.length;
  box(pen, paint("lane"), GUTTER, 0, scale.width, height);
  path(pen, [[x(0), height], ...Array.from(load, (share, part) => [x(part + 0.5), height * (1 - share)]), [scale.width, height]]);
  pen.fillStyle = paint("held");
  pen.fill();
  const bad = paint("bad");
  for (const lane of lanes) eachInView(lane.misses, scale, 1, ({ time }) => box(pen, bad, scale.x(time) - 1, 0, 2, 8));
  const frame = [scale.x(view.from), 1, Math.max(2, scale.x(view.to) - scale.x(view.from) - 1), height - 2];
  Object.assign(pen, { strokeStyle: paint("accent"), lineWidth: 2 });
  pen.strokeRect(...frame);
  label(pen, "Load", GUTTER - 10, height / 2, "right");
}

/** A task's response times from zero, with a line at its deadline. */
function drawHistogram(task) {
  const [canvas, width, height] = [document.createElement("canvas"), 200, 30];
  const { top, bins } = task.histogram;
  const pen = prepare(canvas, width + 2, height);
  const [most, bar] = [Math.max(...bins), width / bins.length];
  box(pen, paint("line"), 0, height - 1, width, 1);
  bins.forEach((count, bin) => {
    const tall = count && Math.max(2, height * count / most);
    const late = top * (bin + 0.5) / bins.length > task.deadline_ns;
    box(pen, late ? paint("bad") : task.colour, bin * bar, height - tall, bar - 1, tall);
  });
  box(pen, paint("ink"), width * task.deadline_ns / top, 0, 1, height);
  canvas.title = `Response times from 0 to ${formatSpan(top)}; the line is the deadline`;
  return canvas;
}
