// Runs after the page's own script, uses the page as a reader would, and leaves what it saw in a <pre>.
const seen = { errors, milliseconds: { load: performance.now(), slowestFrame: 0 }, mostStrokes: 0 };
try {
  const canvas = byId("timeline");
  const texts = (selector) => [...document.querySelectorAll(selector)].map((node) => node.textContent);
  const send = (Type, name, across, extra) => {
    const { left, top, width } = canvas.getBoundingClientRect();
    const place = { clientX: left + GUTTER + (width - GUTTER) * across, clientY: top + AXIS + LANE / 2 };
    canvas.dispatchEvent(new Type(name, { ...place, ...extra }));
  };
  let strokes = 0;
  for (const name of ["fillRect", "stroke"]) {
    const original = CanvasRenderingContext2D.prototype[name];
    CanvasRenderingContext2D.prototype[name] = function (...given) { strokes++; original.apply(this, given); };
  }
  const frame = () => {
    const began = performance.now();
    strokes = 0;
    render();
    canvas.getContext("2d").getImageData(0, 0, 1, 1);
    seen.milliseconds.slowestFrame = Math.max(seen.milliseconds.slowestFrame, performance.now() - began);
    seen.mostStrokes = Math.max(seen.mostStrokes, strokes);
    return byId("range").textContent;
  };
  const pixels = (source, top, height) =>
    new Uint32Array(source.getContext("2d").getImageData(0, top, source.width, height).data.buffer);
  const hasInk = (colour, ...area) => {
    const sample = document.createElement("canvas");
    box(sample.getContext("2d"), colour, 0, 0, 1, 1);
    return pixels(...area).includes(pixels(sample, 0, 1)[0]);
  };

  seen.ranges = [frame()];
  seen.inks = {
    task: tasks.every((task) => hasInk(task.colour, canvas, AXIS, lanes.length * LANE)),
    miss: hasInk(paint("bad"), canvas, AXIS, lanes.length * LANE),
    laxity: [paint("bad"), tasks[0].colour].some((colour) => hasInk(colour, canvas, CHART_TOP, CHART)),
    histogram: hasInk(tasks[0].colour, document.querySelector("#tasks canvas"), 0, 30),
  };
  send(PointerEvent, "pointermove", 0.1);
  seen.tip = byId("tip").textContent;
  byId("zoom-in").click();
  seen.ranges.push(frame());
  send(PointerEvent, "pointerdown", 0.9, { buttons: 1 });
  send(PointerEvent, "pointermove", 0.1, { buttons: 1 });
  seen.ranges.push(frame());
  for (let notch = 0; notch < 12; notch++) {
    const before = frame();
    send(WheelEvent, "wheel", 0.3, { deltaY: -300 });
    if (jobs.length && frame() === before) errors.push("the wheel does not zoom");
  }
  byId("next-miss").click();
  if (missedJobs.length && !(view.from < view.miss.deadline && view.miss.deadline < view.to)) {
    errors.push("the miss is not in view");
  }
  Object.assign(seen, {
    counts: texts("dd"), names: texts("#tasks td:first-child"), miss: texts("#misses tbody tr")[0],
    audit: byId("audit").textContent, warnings: byId("warnings").textContent, title: document.title,
    images: document.images.length, elements: document.querySelectorAll("*").length,
  });
} catch (error) {
  errors.push(error.stack);
}
const escaped = JSON.stringify(seen).replace(/[<>&]/g, (c) => `\\u00${c.charCodeAt(0).toString(16)}`);
document.body.replaceChildren(element("pre", "", escaped));
document.querySelector("pre").removeAttribute("class");
