// Recent commits, each with a lane for every group that took part.

import { duration, element, fill, titled } from "./dom.js";
import { advances } from "./traffic.js";

const shownCommits = 5;
const shownLanes = 8;

function bar(span, total) {
  const e = element("i", span.failed ? "failed" : span.stage);
  e.style.left = `${(100 * span.start) / total}%`;
  e.style.width = `${(100 * span.took) / total}%`;
  return titled(`${span.stage}${span.failed ? ", refused" : ""}: ${duration(span.took)}`, e);
}

function timeline(trace, names) {
  const total = Math.max(trace.took, ...trace.spans.map((s) => s.start + s.took));
  const inOrder = trace.spans.toSorted((a, b) => a.start - b.start);
  // A timestamp's span names no group: it is always the catalog's.
  const name = (span) => (span.group ? names.get(span.group) ?? `group ${span.group}` : "catalog");
  const lanes = [...Map.groupBy(inOrder, name)].slice(-shownLanes).map(([group, spans]) => element("div", "lane",
    element("span", "cut", group), element("div", "track", ...spans.map((s) => bar(s, total)))));
  const tone = { committed: "faint", prepared: "warn", unknown: "warn" }[trace.result];
  const result = tone ? trace.result : `aborted: ${trace.result.replace("_", " ")}`;
  return element("div", "commit",
    element("div", "", element("b", "", duration(trace.took)), element("span", "faint", ` via node ${trace.node}`),
      element("div", tone ?? "bad", result)),
    element("div", "", ...lanes));
}

export class Timelines {
  #rows = [];

  // show adds only the slowest new commit, which keeps the list slow enough to
  // read and makes a failover stand out. Under the pointer it holds still.
  show(before, state, names) {
    if (this.#rows.length > 0 && document.getElementById("commit-list").matches(":hover")) return;
    const seen = new Map(advances(before, state).map(({ id, then }) => [id, then.uptime]));
    const fresh = state.nodes.flatMap(({ id, activity }) => (activity?.recent ?? [])
      .filter((t) => t.ended > (seen.get(id) ?? 0))
      .map((t) => ({ ...t, node: id, age: activity.uptime - t.ended })));
    const added = this.#rows.length === 0
      ? fresh.toSorted((a, b) => a.age - b.age)
      : fresh.toSorted((a, b) => b.took - a.took).slice(0, 1);
    this.#rows = [...added.slice(0, shownCommits).map((t) => timeline(t, names)), ...this.#rows].slice(0, shownCommits);
    fill("timelines", ...(this.#rows.length > 0 ? this.#rows.map((row) => row.cloneNode(true)) : [element("p", "empty", "No commits yet.")]));
  }
}
