// What an operator looks for first: health, stuck transactions, and what changed.

import { count, duration, element, fill, titled } from "./dom.js";

const keptEvents = 50;
// A change of more leaders than this at once is summed up in one line.
const listedChanges = 4;

export function showHealth(tone, text) {
  document.getElementById("health").className = `pill ${tone}`;
  fill("health", text);
}

export function showJudgement({ health, summary, notes }) {
  showHealth({ healthy: "good", degraded: "warn" }[health] ?? "bad", summary);
  fill("notes", ...notes.map((note) => element("li", "", note)));
}

export function showStuck({ stuck, moreStuck }, names) {
  const tones = { blocked: "bad", blocking: "faint" };
  const rows = stuck.flatMap((t) => [
    element("b", tones[t.state] ?? "warn", t.state.replace("_", " ")), titled(t.keys, element("span", "key cut", t.keys)),
    element("span", "faint", names.get(t.shard) ?? ""), titled(t.id, element("span", "key faint cut", t.id)), element("span", "", duration(t.age)),
  ]);
  fill("stuck", rows.length > 0 ? element("div", "rows", ...rows) : element("p", "empty", "No transaction is waiting."),
    ...(moreStuck ? [element("p", "empty", "There are more: see kvctl txns.")] : []));
}

function* nodeChanges(before, state) {
  const earlier = new Map(before.nodes.map((n) => [n.id, n]));
  for (const node of state.nodes) {
    const was = earlier.get(node.id);
    earlier.delete(node.id);
    if (node.joining) {
      if (!was) yield ["", `node ${node.id} is joining`];
    } else if (!was || was.joining) yield node.live ? ["good", `node ${node.id} joined`] : ["bad", `node ${node.id} is down`];
    else if (was.live !== node.live) yield node.live ? ["good", `node ${node.id} is back`] : ["bad", `node ${node.id} is down`];
    if (was && was.state !== node.state) yield ["", `node ${node.id} is now ${node.state}`];
  }
  for (const id of earlier.keys()) yield ["", `node ${id} left`];
}

function* groupChanges(before, state) {
  if (before.shards.length !== state.shards.length) yield ["", `the key space now has ${count(state.shards.length, "shard")}`];
  const leaders = new Map([...before.shards, ...before.services].map((g) => [g.id, g.leader]));
  const moved = [...state.shards, ...state.services].filter((g) => leaders.has(g.id) && leaders.get(g.id) !== g.leader);
  for (const [leader, groups] of Map.groupBy(moved, (g) => g.leader)) {
    const what = groups.length > listedChanges ? count(groups.length, "group") : groups.map((g) => g.name).join(", ");
    yield leader ? ["", `node ${leader} now leads ${what}`] : ["warn", `no leader for ${what}`];
  }
}

export class Events {
  #events = [];

  show(before, state) {
    const time = new Date().toLocaleTimeString("en-GB");
    for (const [tone, text] of before ? [...nodeChanges(before, state), ...groupChanges(before, state)] : []) {
      this.#events = [{ time, tone, text }, ...this.#events].slice(0, keptEvents);
    }
    const rows = this.#events.flatMap((e) => [element("span", "faint", e.time), element("span", e.tone, e.text)]);
    fill("events", rows.length > 0 ? element("div", "rows", ...rows) : element("p", "empty", "Nothing has changed since this page was opened."));
  }
}
