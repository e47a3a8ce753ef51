// The key space: a column for each shard, in key order, and a row for each node.

import { element, fill, titled } from "./dom.js";

// With more shards than this, only some columns have a heading.
const maxHeadings = 6;

function describe(group) {
  const leader = group.leader ? `led by node ${group.leader}` : "no leader";
  const keys = group.start || group.end ? `\nfrom ${group.start || "the start"}\nto ${group.end || "the end"}` : "";
  return `${group.name}: ${leader}${group.change ? `, ${group.change}` : ""}${keys}`;
}

function strip(groups, children) {
  return element("div", `strip ${groups.length > 200 ? "packed" : groups.length > 32 ? "dense" : ""}`, ...children);
}

function headings(groups, keyed) {
  const step = Math.ceil(groups.length / maxHeadings);
  return strip(groups, groups.flatMap((group, i) => {
    if (i % step !== 0) return [];
    const heading = element("div", "heading", element("div", group.leader ? "cut" : "cut bad", group.name));
    if (keyed) heading.append(element("div", "key cut", group.start ? `≥ ${group.start}` : "first keys"));
    heading.style.gridColumn = `span ${Math.min(step, groups.length - i)}`;
    return [titled(describe(group), heading)];
  }));
}

function cells(groups, node) {
  return strip(groups, groups.map((group) => {
    let role = "";
    if (group.replicas?.includes(node.id)) role = !node.live ? "down" : group.leader === node.id ? "leader" : "follower";
    else if (group.target?.includes(node.id)) role = "arriving";
    return titled(describe(group), element("div", `cell ${role}`));
  }));
}

function label(node) {
  const [tone, note] = node.joining ? ["warn", "joining"] : !node.live ? ["bad", "down"] : node.diskLow ? ["warn", "disk nearly full"] : node.state !== "active" ? ["warn", node.state] : ["good", ""];
  const place = node.zone ? `${node.address} in ${node.zone}` : node.address;
  return titled(`${place}: ${note || "up"}`, element("div", "node",
    element("span", tone, "●"), element("b", "", `node ${node.id}`),
    note ? element("span", `note ${tone}`, note) : element("span", "note key faint cut", place)));
}

export function showKeySpace({ nodes, shards, services }) {
  fill("keyspace", element("div", ""), headings(shards, true), headings(services, false),
    ...nodes.flatMap((node) => [label(node), cells(shards, node), cells(services, node)]));
}
