// Polls the node that served the page. History lives here, so that a node that
// nobody watches keeps none.

import { count, fill } from "./dom.js";
import { showKeySpace } from "./keyspace.js";
import { Timelines } from "./timelines.js";
import { Traffic } from "./traffic.js";
import { Events, showHealth, showJudgement, showStuck } from "./trouble.js";

const periodMillis = 1000;
const patienceMillis = 5000;

async function load() {
  let response;
  try {
    response = await fetch("/dashboard/state", { signal: AbortSignal.timeout(patienceMillis) });
  } catch {
    throw new Error("this page's node does not answer");
  }
  if (!response.ok) throw new Error((await response.text()).trim().slice(0, 160) || response.statusText);
  return response.json();
}

const traffic = new Traffic(), timelines = new Timelines(), events = new Events();
let before = null;

function show(state) {
  if (before?.cluster !== state.cluster) before = null;
  const names = new Map([...state.shards, ...state.services].map((g) => [g.id, g.name]));
  const open = state.nodes.reduce((total, n) => total + n.open, 0);
  fill("summary", [`cluster ${state.cluster}`, count(state.nodes.length, "node"), count(state.shards.length, "shard"), count(open, "open transaction")].join(" · "));
  showJudgement(state);
  showKeySpace(state);
  showStuck(state, names);
  traffic.show(before, state);
  timelines.show(before, state, names);
  events.show(before, state);
  before = state;
}

async function refresh() {
  try {
    show(await load());
    document.body.classList.remove("stale");
  } catch (error) {
    document.body.classList.add("stale");
    showHealth("bad", `${error.message}; trying again`);
  }
  setTimeout(refresh, periodMillis);
}

refresh();
