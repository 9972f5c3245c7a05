// The chart of laxity, below the rows.

/** With more jobs than this in view, it shows only the least laxity in each column. */
const MOST_CURVES = 600;

/** Draws the laxity of the jobs in view, and gives the labels for the gutter. */
function drawLaxity(pen, scale, view) {
  const shown = jobsBetween(view.from, view.to).filter((job) => !view.task || job.task === view.task);
  const crowded = shown.length > MOST_CURVES;
  const points = crowded ? leastByColumn(shown, scale) : [];
  const [low, high] = laxityRange(crowded ? points.filter(Boolean) : shown.includes(view.missed) ? [view.missed] : shown, crowded);
  const y = (laxity) => CHART_TOP + 6 + (CHART - 12) * (high - laxity) / (high - low);
  pen.save();
  pen.beginPath();
  pen.rect(0, CHART_TOP, scale.width, CHART);
  pen.clip();
  const step = roundStep((high - low) / 6);
  const ticks = [];
  for (let laxity = Math.ceil(low / step) * step; laxity <= high; laxity += step) {
    box(pen, paint(laxity === 0 ? "zero" : "line"), GUTTER, Math.round(y(laxity)), scale.width, 1);
    ticks.push([formatSpan(laxity), y(laxity)]);
  }
  const bad = paint("bad");
  points.forEach((job, x) => box(pen, job.miss ? bad : job.task.colour, x - 1, y(job.least) - 1, 2.5, 2.5));
  for (const job of crowded ? [] : shown) {
    path(pen, laxityCurve(job).map(([time, laxity]) => [scale.x(time), y(laxity)]));
    fade(pen, view, job);
    const lineWidth = job === view.hovered || job === view.missed ? 3 : 1.5;
    Object.assign(pen, { strokeStyle: job.miss ? bad : job.task.colour, lineWidth });
    pen.stroke();
  }
  pen.restore();
  const what = crowded ? "the least that jobs had" : "falls while a job waits, level while it runs";
  caption(pen, CHART_TOP, `Laxity: ${what}; red if it misses`);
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
