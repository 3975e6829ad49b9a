// The entry graph, newest first: a row for each entry and a lane for each device.

import { read } from "./api.js";
import { el, svg } from "./dom.js";
import { badge, id, pager, time } from "./parts.js";

const PAGE_ENTRIES = 100;
// The same as the height of `.entries li` in `views.css`.
const ROW = 38;
const HEAD = 40;
const WIDEST_LANE = 84;
const NARROWEST_LANE = 24;
const LANES_WIDTH = 420;
// About the width of one letter of a lane's name.
const LETTER = 7;

/**
 * The line from an entry down to a parent. It runs along the parent's lane or the entry's own,
 * whichever has no entry in between, or else beside the lane, so it never crosses an entry's dot.
 */
function edge(child, parent, nodes, laneWidth) {
  const between = nodes.slice(child.row + 1, parent.row);
  const free = (x) => between.every((node) => node.x !== x);
  const lanes = child.entry.next.length > 1 ? [parent.x, child.x] : [child.x, parent.x];
  const x = lanes.find(free) ?? parent.x + laneWidth / 4;
  const bend = (fromY, toX, fromX) =>
    `C${fromX} ${fromY + ROW * 0.6} ${toX} ${fromY + ROW * 0.4} ${toX} ${fromY + ROW}`;
  const start = `M${child.x} ${child.y}`;
  if (between.length === 0) return start + bend(child.y, parent.x, child.x);
  return `${start}${bend(child.y, x, child.x)}V${parent.y - ROW}${bend(parent.y - ROW, parent.x, x)}`;
}

function drawing(entries, devices, tips) {
  const lanes = [...new Set(entries.map((entry) => entry.identity))];
  lanes.sort((a, b) => devices.place(a) - devices.place(b));
  const laneWidth = Math.max(NARROWEST_LANE, Math.min(WIDEST_LANE, LANES_WIDTH / lanes.length));
  const laneX = (device) => (lanes.indexOf(device) + 0.5) * laneWidth;
  const height = HEAD + entries.length * ROW;
  const nodes = entries.map((entry, row) => ({
    entry,
    row,
    x: laneX(entry.identity),
    y: HEAD + (row + 0.5) * ROW,
  }));
  const byId = new Map(nodes.map((node) => [node.entry.id, node]));

  const lane = (device) => {
    const letters = [...devices.name(device)];
    const room = Math.floor(laneWidth / LETTER) - 1;
    const name =
      letters.length > room ? `${letters.slice(0, room - 1).join("")}…` : letters.join("");
    return svg(
      "g",
      { class: `lane ${devices.hue(device)}` },
      svg("title", {}, devices.name(device)),
      svg("rect", { x: laneX(device) - 11, y: HEAD, width: 22, height: height - HEAD, rx: 11 }),
      svg("text", { x: laneX(device), y: HEAD - 14 }, name),
    );
  };
  const edges = (child) => {
    const parents = child.entry.next.map((parent) => byId.get(parent));
    const line = (to, kind, from) =>
      svg("path", {
        class: `${kind} ${devices.hue(from.entry.identity)}`,
        d: edge(child, to, nodes, laneWidth),
      });
    const below = { row: nodes.length, x: child.x, y: height + ROW / 2 };
    return [
      parents
        .filter(Boolean)
        .map((parent) => line(parent, "edge", parents.length > 1 ? parent : child)),
      parents.includes(undefined) && line(below, "edge onward", child),
    ];
  };
  const dot = ({ entry, x, y }) => {
    const kind = entry.void ? "void" : entry.next.length > 1 ? "merge" : "plain";
    const r = tips.includes(entry.id) ? 7.5 : 5.5;
    return svg("circle", { class: `${kind} ${devices.hue(entry.identity)}`, cx: x, cy: y, r });
  };
  return svg(
    "svg",
    { width: lanes.length * laneWidth, height, "aria-hidden": "true" },
    lanes.map(lane),
    nodes.map(edges),
    nodes.map(dot),
  );
}

export async function graphView({ db, route, devices }) {
  const page = await read(db, "log", { reverse: true, limit: PAGE_ENTRIES, after: route.before });
  const row = (entry) =>
    el(
      "li",
      {
        "data-id": entry.id,
        title: `Clock ${entry.clock}; parents: ${entry.next.map((each) => each.slice(0, 8)).join(", ") || "none"}`,
      },
      id(entry.id),
      devices.label(entry.identity),
      el(
        "span.summary",
        entry.stores.map((store) => el("bdi.store", store)),
        el("bdi.note", entry.note),
        db.tips.includes(entry.id) && badge("tip", "good"),
        entry.next.length > 1 && badge("merge", "busy"),
        entry.next.length === 0 && badge("root"),
        entry.void && badge("void", "bad"),
      ),
      time(entry.time),
    );
  return el(
    "section.card",
    el(
      "div.graph.scroller",
      drawing(page.entries, devices, db.tips),
      el("ol.entries", { "aria-label": "Entries, newest first" }, page.entries.map(row)),
    ),
    pager(route, "before", page.next, ["Newer", "Older"]),
  );
}
