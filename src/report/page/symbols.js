// Every sign on the timeline, and the words for it. The legend is made of these, so it lacks none.

function polygon(corners, fill, outline) {
  return (pen, x, y) => {
    path(pen, corners.map(([dx, dy]) => [x + dx, y + dy]));
    pen.closePath();
    Object.assign(pen, { fillStyle: paint(fill), strokeStyle: paint(outline ?? fill), lineWidth: 2 });
    if (outline) pen.stroke();
    pen.fill();
  };
}

function rule(colour, dashes) {
  return (pen, x, y, height = 14) => {
    pen.save();
    pen.setLineDash(dashes);
    Object.assign(pen, { strokeStyle: paint(colour), lineWidth: 1.5 });
    path(pen, [[x, y - height / 2], [x, y + height / 2]]);
    pen.stroke();
    pen.restore();
  };
}

const hatchings = new Map();

function hatching(pen, colour) {
  if (!hatchings.has(colour)) {
    const tile = new OffscreenCanvas(4, 4).getContext("2d");
    box(tile, paint("card"), 0, 0, 4, 4);
    for (let step = 0; step < 8; step++) box(tile, colour, step % 4, (7 - step + (step >> 2)) % 4, 1, 1);
    hatchings.set(colour, pen.createPattern(tile.canvas, "repeat"));
  }
  return hatchings.get(colour);
}

/** Solid where there is no room for stripes. */
const hatched = (name) => (pen, _, width) => width < 4 ? paint(name) : hatching(pen, paint(name));

/** A bar that takes the part of its height from `top` to `bottom`. */
function bar(top, bottom, fill) {
  return (pen, x, y, width, height, colour) =>
    box(pen, fill(pen, colour, width), x, y + height * top, width, height * (bottom - top));
}

/** A tint, which goes behind whatever is drawn. */
function shade(name, globalAlpha) {
  return (pen, ...place) => {
    pen.save();
    Object.assign(pen, { globalAlpha, globalCompositeOperation: "destination-over" });
    box(pen, paint(name), ...place.slice(0, 4));
    pen.restore();
  };
}

/** Stretches of time. */
const BARS = {
  running: { title: "running", draw: bar(0, 1, (_, colour) => colour) },
  waiting: { title: "waiting for a CPU", draw: bar(0.375, 0.625, (_, colour) => colour) },
  blocked: { title: "blocked", draw: bar(0.125, 0.875, hatched("quiet")) },
  overrun: { title: "overrun, going on as untagged work", draw: bar(0.125, 0.875, hatched("bad")) },
  late: { title: "a job that misses", draw: bar(0.85, 1, () => paint("bad")) },
  "higher-class": { title: "CPU held by a higher class", draw: bar(0.2, 0.8, () => paint("quiet")) },
  "untagged-share": { title: "CPU held for untagged work", draw: bar(0.2, 0.8, () => paint("held")) },
  window: { title: "a picked job's time until its deadline", draw: shade("accent", 0.1) },
  overdue: { title: "and after it", draw: shade("bad", 0.15) },
};

const DIAMOND = [[0, -4.5], [4.5, 0], [0, 4.5], [-4.5, 0]];
const CROSS = [[-5, -3], [-3, -5], [0, -2], [3, -5], [5, -3], [2, 0], [5, 3], [3, 5], [0, 2], [-3, 5], [-5, 3], [-2, 0]];

/** Instants. `offset` is how far below its given place a mark lies. */
const MARKS = {
  release: { title: "release", offset: 6, draw: polygon([[0, 4], [3, 9], [-3, 9]], "quiet") },
  deadline: { title: "deadline", offset: -6, draw: polygon([[0, -4], [3, -9], [-3, -9]], "quiet") },
  miss: { title: "missed deadline", draw: polygon(CROSS, "bad", "card") },
  zeroLaxity: { title: "preemption at zero laxity", draw: polygon(DIAMOND, "zero", "card") },
  preemption: { title: "other preemption", draw: polygon(DIAMOND, "card", "ink") },
  violation: { title: "violation", draw: rule("bad", [4, 2]) },
  gap: { title: "dropped events", draw: rule("zero", [1.5, 2.5]) },
};

/** A small picture of each sign, with its words. */
function legendEntries() {
  const entry = (title, draw) => {
    const canvas = document.createElement("canvas");
    draw(prepare(canvas, 18, 16));
    return [canvas, title];
  };
  const [colour, middle] = [tasks[0]?.colour ?? paint("accent"), 8];
  return [
    ...Object.values(BARS).map(({ title, draw }) => entry(title, (pen) => {
      if (draw === BARS.late.draw) BARS.running.draw(pen, 0, 0, 18, 16, colour);
      draw(pen, 0, 0, 18, 16, colour);
    })),
    ...Object.values(MARKS).map(({ title, draw, offset = 0 }) => entry(title, (pen) => draw(pen, 9, middle - offset))),
    entry("zero laxity", (pen) => box(pen, paint("zero"), 0, middle, 18, 1)),
  ];
}
