// Runs after the page's own script, uses the page as a reader would, and leaves what it saw in a <pre>.
const seen = { errors, milliseconds: { load: performance.now(), slowestFrame: 0 }, mostStrokes: 0 };
try {
  const canvas = byId("timeline");
  const texts = (selector) => [...document.querySelectorAll(selector)].map((node) => node.textContent);
  const send = (Type, name, across, extra, down = AXIS + LANE / 2) => {
    const { left, top, width } = canvas.getBoundingClientRect();
    const place = { clientX: left + GUTTER + (width - GUTTER) * across, clientY: top + down };
    canvas.dispatchEvent(new Type(name, { ...place, ...extra }));
  };
  let strokes = 0;
  for (const name of ["fillRect", "stroke"]) {
    const original = CanvasRenderingContext2D.prototype[name];
    CanvasRenderingContext2D.prototype[name] = function (...given) { strokes++; original.apply(this, given); };
  }
  const marks = {};
  for (const [name, mark] of Object.entries(MARKS)) {
    const original = mark.draw;
    mark.draw = (...given) => { marks[name]++; original(...given); };
  }
  const frame = () => {
    const began = performance.now();
    strokes = 0;
    for (const name in MARKS) marks[name] = 0;
    render();
    canvas.getContext("2d").getImageData(0, 0, 1, 1);
    seen.milliseconds.slowestFrame = Math.max(seen.milliseconds.slowestFrame, performance.now() - began);
    seen.mostStrokes = Math.max(seen.mostStrokes, strokes);
    return byId("range").textContent;
  };
  const pixels = (source, top, height) =>
    new Uint32Array(source.getContext("2d").getImageData(0, top, source.width, height).data.buffer);
  const ink = (colour) => {
    const sample = document.createElement("canvas");
    box(sample.getContext("2d"), colour, 0, 0, 1, 1);
    return pixels(sample, 0, 1)[0];
  };
  const hasInk = (colour, ...area) => pixels(...area).includes(ink(colour));
  /** The names of the tasks that the CPUs' lanes show at full strength. */
  const undimmed = () => {
    frame();
    return tasks.filter((task) => hasInk(task.colour, canvas, AXIS, lanes.length * LANE)).map((task) => task.name);
  };

  seen.ranges = [frame()];
  seen.inks = {
    task: tasks.every((task) => hasInk(task.colour, canvas, AXIS, lanes.length * LANE)),
    miss: hasInk(paint("bad"), canvas, ROWS_TOP, ROW),
    laxity: [paint("bad"), tasks[0].colour].some((colour) => hasInk(colour, canvas, CHART_TOP, CHART)),
    histogram: hasInk(missesFirst.at(-1).colour, document.querySelector("#tasks tr:last-child canvas"), 0, 30),
  };
  seen.whole = { marks: { ...marks }, omitted: byId("omitted").textContent };
  // At six places along the first task's row: the state that its tip names, and the pixels of a column.
  seen.row = [1, 3, 5, 7, 9, 11].map((twelfths) => {
    const column = canvas.getContext("2d").getImageData(GUTTER + (canvas.width - GUTTER) * twelfths / 12, ROWS_TOP, 1, ROW - 1);
    const inked = [...new Uint32Array(column.data.buffer)];
    send(PointerEvent, "pointermove", twelfths / 12, {}, ROWS_TOP + ROW / 2);
    const count = (colour) => inked.filter((pixel) => pixel === ink(colour)).length;
    return { tip: byId("tip").textContent.split(":")[0], own: count(missesFirst[0].colour), grey: count(paint("quiet")) };
  });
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
  byId("zoom-all").click();
  const story = () => byId("focus").offsetHeight ? byId("story").textContent : null;
  const press = (key) => dispatchEvent(new KeyboardEvent("keydown", { key }));
  seen.stories = [story()];
  if (missedJobs.length) {
    byId("next-miss").click();
    if (!(view.from < view.missed.deadline && view.missed.deadline <= view.to)) errors.push("the miss is not in view");
    seen.picked = { undimmed: undimmed(), marks: { ...marks }, row: texts("#misses .picked td") };
    seen.picked.parts = [...byId("parts").children].map((bar) => [bar.title, bar.offsetWidth / byId("parts").offsetWidth]);
    for (const key of ["n", "p", "Escape"]) {
      seen.stories.push(story());
      press(key);
    }
    seen.stories.push(story());
    seen.unpicked = undimmed();
  }
  Object.assign(seen, {
    counts: texts("dd"), names: texts("#tasks td:first-child"), miss: texts("#misses tbody tr")[0],
    audit: byId("audit").textContent, warnings: byId("warnings").textContent, title: document.title,
    sections: texts("h2"), causes: byId("causes").textContent, legend: texts("#legend span"),
    rows: rowsOf(view).map((task) => task.name), colours: new Set(tasks.map((task) => ink(task.colour))).size,
    overflows: [document.documentElement, byId("tasks")].some((node) => node.scrollWidth > node.clientWidth),
    images: document.images.length, elements: document.querySelectorAll("*").length,
  });
} catch (error) {
  errors.push(error.stack);
}
const escaped = JSON.stringify(seen).replace(/[<>&]/g, (c) => `\\u00${c.charCodeAt(0).toString(16)}`);
document.body.replaceChildren(element("pre", "", escaped));
document.querySelector("pre").removeAttribute("class");
