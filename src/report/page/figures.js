// The small pictures: the whole trace, and each task's response times.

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
  eachInView(missMarks, scale, 2, ({ time }) => box(pen, paint("bad"), scale.x(time) - 1, 0, 2, 10));
  const frame = [scale.x(view.from), 1, Math.max(2, scale.x(view.to) - scale.x(view.from) - 1), height - 2];
  Object.assign(pen, { strokeStyle: paint("accent"), lineWidth: 2 });
  pen.strokeRect(...frame);
  label(pen, "Load and misses", GUTTER - 10, height / 2, "right");
}

/** A task's response times from zero, with a line at its deadline. */
function drawHistogram(task) {
  const [canvas, width, height] = [document.createElement("canvas"), 120, 26];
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
