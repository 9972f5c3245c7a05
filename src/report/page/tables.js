// The figures and lists around the timeline. Names only ever become text nodes.

const ROWS_AT_A_TIME = 100;

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** Adds a table of `items` to `parent`, a page at a time. Choosing a row calls `choose`. */
function addTable(parent, titles, items, cells, choose) {
  const row = (tag, values) => element("tr", "", ...values.map((value) => element(tag, "", value)));
  const [body, more] = [element("tbody", ""), element("button", "")];
  const addPage = () => {
    for (const item of items.slice(body.rows.length, body.rows.length + ROWS_AT_A_TIME)) {
      const line = Object.assign(row("td", cells(item)), { tabIndex: 0 });
      line.addEventListener("click", () => {
        choose(item);
        byId("picture").scrollIntoView({ block: "nearest" });
      });
      line.addEventListener("keydown", (event) => event.key === "Enter" && line.click());
      body.append(line);
    }
    const left = items.length - body.rows.length;
    Object.assign(more, { hidden: left === 0, textContent: `Show more (${left} left)` });
  };
  more.addEventListener("click", addPage);
  addPage();
  if (items.length) parent.append(element("table", "", element("thead", "", row("th", titles)), body), more);
}

function named(task) {
  const swatch = element("span", "swatch");
  swatch.style.background = task.colour;
  return Object.assign(element("span", "", swatch, element("bdi", "", task.name)), { title: `${task.name} (thread ${task.tid})` });
}

function fillHeader() {
  byId("title").textContent = data.title;
  const [released, missed, overruns, preemptions] = data.counts;
  const figures = [["Jobs", released], ["Missed", formatMisses(missed), "bad"], ["Overruns", overruns, "bad"], ["Preemptions", preemptions]];
  for (const [title, count, alarm = ""] of figures) {
    const value = element("dd", count ? alarm : "", count.toLocaleString("en"));
    byId("counts").append(element("div", "", element("dt", "", title), value));
  }
  const partial = jobs.length < released ? [`the timeline and the lists show ${jobs.length} of the jobs`] : [];
  for (const warning of [...data.warnings, ...partial]) byId("warnings").append(element("p", "warning", `Note: ${warning}.`));
}

function fillTasks() {
  const titles = ["Task", "Jobs", "Missed", "Preempted", "Response times", "Median", "99%", "Worst", "Deadline", "Longest run", "WCET", "Suggested"];
  const need = (task, span) => (task.execution_is_lower_bound ? "over " : "") + formatSpan(span);
  addTable(byId("tasks"), titles, missesFirst, (task) => [
    named(task), task.jobs, element("span", task.missed ? "bad" : "", formatMisses(task)), task.preemptions, drawHistogram(task),
    ...[task.response?.p50_ns, task.response?.p99_ns, task.response?.max_ns].map((span) => (task.response_is_estimated ? "~" : "") + formatSpan(span)),
    formatSpan(task.deadline_ns),
    need(task, task.max_execution_ns), formatSpan(task.wcet_ns), need(task, task.suggested_wcet_ns),
  ], follow);
}

function fillMisses() {
  const counts = new Map();
  for (const { miss } of missedJobs) counts.set(miss.cause, (counts.get(miss.cause) ?? 0) + 1);
  const causes = [...counts].sort((a, b) => b[1] - a[1]).map(([cause, count]) => `${count.toLocaleString("en")} ${cause}`);
  byId("causes").textContent = causes.join(", ") || (data.counts[1].missed !== 0 ? "None in this picture." : "None.");
  addTable(byId("misses"), ["Task", "Deadline", "Late by", "Cause", "From release to finish"], missedJobs, ({ task, miss }) => [
    named(task), formatTime(miss.deadline), formatLateness(miss), miss.cause, miss.explanation,
  ], showMiss);
}

/** Says which job is the miss in hand, if there is one, and why it missed. */
function fillFocus(job) {
  const [index, list] = [missedJobs.indexOf(job), byId("misses")];
  const row = list.querySelector("tbody")?.rows[index];
  list.querySelector(".picked")?.classList.remove("picked");
  row?.classList.add("picked");
  if (row) list.scrollTop += row.getBoundingClientRect().top - list.getBoundingClientRect().top - 2 * row.offsetHeight;
  byId("focus").hidden = !job;
  if (!job) return;
  const { task, miss } = job;
  byId("story").replaceChildren(
    element("p", "", `Miss ${index + 1} of ${missedJobs.length}: `, element("b", "", named(task)),
      `, released at ${formatTime(miss.release)} and due at ${formatTime(miss.deadline)}, was ${formatLateness(miss)} late.`),
    element("p", "", element("b", "bad", miss.cause), `: ${miss.explanation}.`),
  );
  byId("parts").replaceChildren(...miss.parts.map((part) => partBar(task, ...part)));
}

/** One part of a miss, as wide as its share of the time, and in the colour of the task that had it. */
function partBar(own, kind, time, other) {
  const task = kind === "running" ? own : kind === "earlier-job" ? undefined : tasks[other];
  const name = tasks[other]?.name ?? (kind === "behind" || kind === "given-up" ? "others" : null);
  const title = `${formatSpan(time)} ${kind.replace("-", " ")}${name === null ? "" : `: ${name}`}`;
  const bar = Object.assign(element("span", "", element("bdi", "", kind === "behind" ? name : title)), { title });
  Object.assign(bar.style, { flexGrow: time, background: task?.colour ?? "", color: task?.textColour ?? "" });
  return bar;
}

function fillLegend() {
  byId("legend").replaceChildren(...legendEntries().map((parts) => element("span", "", ...parts)));
}

function fillAudit() {
  const [verdict, allowance] = data.audit;
  byId("audit").append(element("p", data.violations.length ? "bad" : "", verdict), element("p", "quiet", allowance));
  addTable(
    byId("audit"), ["Task", "At", "Violation", ""], data.violations,
    ([time, { task, kind, detail }]) => [task, formatTime(time), kind, detail],
    ([time]) => show(time, Math.min(view.to - view.from, 20e6)),
  );
}
