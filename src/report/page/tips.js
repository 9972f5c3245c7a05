// What is under the pointer, in words.

function describeJob(job) {
  const ran = job.spells.filter((spell) => !spell.lent).reduce((sum, spell) => sum + spell.end - spell.time, 0);
  return [
    `${job.task.name} (thread ${job.task.tid})`,
    `released at ${formatTime(job.release)}, due at ${formatTime(job.deadline)}`,
    `ran ${formatSpan(ran)} of ${formatSpan(job.budget)}${job.blocked ? `, blocked for ${formatSpan(job.blocked)}` : ""}; least laxity ${formatSpan(job.least)}`,
    job.miss ? `missed by ${formatLateness(job.miss)}: ${job.miss.explanation}` : `ended after ${formatSpan(job.end - job.release)}`,
  ].join("\n");
}

function describePreemption({ time, job, laxity, victim, victimLaxity, reason }) {
  return `${reason} preemption at ${formatTime(time)}\n` +
    `${job.task.name} (laxity ${formatSpan(laxity)}) took the CPU from ${victim.name} (laxity ${formatSpan(victimLaxity)})`;
}

/** The job or the task that is under the pointer, and the words for it. */
function pointedAt(event) {
  const frame = byId("timeline").getBoundingClientRect();
  const scale = scaleOf(view, frame.width);
  const [time, y] = [scale.time(event.clientX - frame.left), event.clientY - frame.top];
  const [lane, task] = [lanes[Math.floor((y - AXIS) / LANE)], rowsOf(view)[Math.floor((y - ROWS_TOP) / ROW)]];
  if (time < view.from) return task ? { task, text: `${task.name} (thread ${task.tid})` } : {};
  const near = (items, pixels) => {
    const item = items[firstWhere(items, (item) => endOf(item) >= time - pixels * scale.perPixel)];
    return item?.time <= time + pixels * scale.perPixel ? item : undefined;
  };
  const about = (item, heading = "") => item && { job: item.job, task: item.job.task, text: heading + describeJob(item.job) };
  if (task) {
    const states = [[task.overruns, BARS.overrun], [task.spells, BARS.running], [task.naps, BARS.blocked], [task.lives, BARS.waiting]];
    const state = states.map(([items, { title }]) => about(near(items, 0.5), `${title}: `)).find(Boolean);
    return about(near(task.misses, 5)) ?? state ?? about(near(task.releases, 4) ?? near(task.deadlines, 4)) ?? {};
  }
  if (!lane) return {};
  const preemption = (y - AXIS) % LANE < 2 * ABOVE_LANE && near(lane.preemptions, 5);
  if (preemption) return { ...about(preemption), text: describePreemption(preemption) };
  const hold = near(lane.holds, 1);
  const held = hold && { text: `${BARS[hold.holder].title} for ${formatSpan(hold.end - hold.time)}` };
  const spell = near(lane.spells, 0.5);
  return near(violations, 2) ?? near(gaps, 2) ?? about(spell, spell?.lent ? "a lock's holder, in place of " : "") ?? held ?? {};
}

function showTip({ job = null, text }, event) {
  const tip = byId("tip");
  Object.assign(tip, { hidden: !text, textContent: text ?? "" });
  tip.style.left = `${Math.max(0, Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${event.clientY + (event.clientY + 18 + tip.offsetHeight < innerHeight ? 18 : -10 - tip.offsetHeight)}px`;
  if (job !== view.hovered) redraw();
  view.hovered = job;
}
