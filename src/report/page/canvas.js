// Where things lie on the timeline, and the means of painting them.

const GUTTER = 136;
const AXIS = 22;
const LANE = lanes.length > 16 ? 20 : 32;
/** The room above a lane, for its preemptions. */
const ABOVE_LANE = 6;
const CAPTION = 24;
const ROW = 20;
const ROWS = Math.min(tasks.length, 40);
const ROWS_TOP = AXIS + lanes.length * LANE + CAPTION;
const CHART_TOP = ROWS_TOP + ROWS * ROW + CAPTION;
const CHART = 120;

const styles = getComputedStyle(document.documentElement);
/** The theme's colours, kept until it changes. */
const paints = new Map();

function paint(name) {
  if (!paints.has(name)) paints.set(name, styles.getPropertyValue(`--${name}`));
  return paints.get(name);
}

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
  let index = firstWhere(items, (item) => endOf(item) >= scale.from);
  while (index < items.length && items[index].time <= scale.to) {
    visit(items[index]);
    const next = endOf(items[index]) + gap * scale.perPixel;
    index = firstWhere(items, (item) => endOf(item) >= next, index + 1);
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

function label(pen, text, x, y, align = "left", colour = paint("quiet")) {
  Object.assign(pen, { fillStyle: colour, textAlign: align });
  pen.fillText(text, x, y);
}

function path(pen, points) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
}

/** As much of `text` as fits in `width`. */
function shortened(pen, text, width) {
  const letters = [...text.slice(0, 100)];
  if (pen.measureText(text).width <= width) return text;
  const cut = (count) => `${letters.slice(0, count).join("")}…`;
  return cut(Math.max(0, firstWhere([...letters.keys()], (count) => pen.measureText(cut(count)).width > width) - 1));
}
