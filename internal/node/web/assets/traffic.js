// Cluster-wide rates and latencies, from the difference between two states.

import { amount, duration, element, fill, shape } from "./dom.js";

const shownSeconds = 60;
// Points further apart than this are not joined: nothing is known between them.
const gapSeconds = 5;

// advances pairs each node's activity with its previous one, unless it has restarted.
export function advances(before, state) {
  const earlier = new Map(before?.nodes.map((n) => [n.id, n.activity]));
  return state.nodes
    .map((n) => ({ id: n.id, now: n.activity, then: earlier.get(n.id) }))
    .filter(({ now, then }) => now && then && now.uptime > then.uptime && now.commits >= then.commits);
}

// quantile interpolates within a bucket of a cumulative histogram.
function quantile(q, bounds, counts) {
  const rank = q * counts.at(-1);
  if (rank <= 0) return null;
  const i = counts.findIndex((n) => n >= rank);
  if (i >= bounds.length) return bounds.at(-1);
  const low = bounds[i - 1] ?? 0, below = counts[i - 1] ?? 0;
  return low + ((bounds[i] - low) * (rank - below)) / (counts[i] - below);
}

function measure(steps, bounds) {
  const sum = (part) => steps.reduce((total, step) => total + part(step), 0);
  const rate = (field) => sum(({ now, then }) => (now[field] - then[field]) / (now.uptime - then.uptime));
  const counts = steps[0].now.latency.map((_, i) => sum(({ now, then }) => now.latency[i] - then.latency[i]));
  return {
    at: performance.now() / 1000, commits: rate("commits"), aborts: rate("aborts"),
    median: quantile(0.5, bounds, counts), tail: quantile(0.99, bounds, counts),
  };
}

// A scale says how high a value stands, from 0 to 1, and labels its top.
function rateScale(highest) {
  const value = Math.max(highest, 10), unit = 10 ** Math.floor(Math.log10(value));
  const top = unit * [1, 2, 3, 5, 10].find((step) => step * unit >= value);
  return { height: (n) => n / top, top: `${amount(top)}/s`, note: "" };
}

// Latency is on a log scale, or one failover would flatten the whole minute.
function latencyScale(highest) {
  const bottom = -4, top = Math.ceil(Math.log10(Math.max(highest, 0.01)));
  return { height: (s) => Math.max(0, Math.log10(s) - bottom) / (top - bottom), top: duration(10 ** top), note: "log scale, from 100 µs" };
}

// runs splits a series wherever it has no value.
function runs(points, field) {
  const all = [];
  let last = null;
  for (const p of points) {
    if (p[field] === null) continue;
    if (!last || p.at - last.at > gapSeconds) all.push([]);
    all.at(-1).push((last = p));
  }
  return all;
}

function chart(id, points, [first, second], newScale) {
  const scale = newScale(Math.max(0, ...points.flatMap((p) => [p[first], p[second]])));
  const x = (p) => 100 - (100 * (points.at(-1).at - p.at)) / shownSeconds;
  const line = (run, field) => `M${run.map((p) => `${x(p)},${100 - 100 * scale.height(p[field])}`).join("L")}h0`;
  const paths = [
    ...runs(points, first).map((run) => shape("path", { class: "area", d: `${line(run, first)}V100H${x(run[0])}Z` })),
    ...runs(points, second).map((run) => shape("path", { class: "second", d: line(run, second) })),
    ...runs(points, first).map((run) => shape("path", { class: "first", d: line(run, first) })),
  ];
  fill(id, shape("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true }, ...paths),
    element("span", "scale", scale.note), element("span", "top", scale.top),
    element("span", "then", "a minute ago"), element("span", "now", "now"));
}

export class Traffic {
  #points = [];

  show(before, state) {
    const steps = advances(before, state);
    if (steps.length > 0) {
      const latest = measure(steps, state.latencyBounds);
      this.#points = [...this.#points.filter((p) => latest.at - p.at <= shownSeconds), latest];
      for (const field of ["commits", "aborts"]) fill(field, amount(latest[field]));
      for (const field of ["median", "tail"]) fill(field, latest[field] === null ? "–" : duration(latest[field]));
    }
    chart("throughput", this.#points, ["commits", "aborts"], rateScale);
    chart("latency", this.#points, ["median", "tail"], latencyScale);
  }
}
