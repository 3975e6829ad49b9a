// The pieces that several views share.

import { el, show } from "./dom.js";
import { go } from "./route.js";

// As many as `views.css` has `.hue-N` classes.
const HUES = 8;
const STATES = {
  in_step: ["In step", "good"],
  syncing: ["Syncing", "busy"],
  paused: ["Paused", "warn"],
  refused: ["Refused", "bad"],
  offline: ["Offline", "idle"],
};
const UNITS = [
  ["day", 86400],
  ["hour", 3600],
  ["minute", 60],
];

export const number = (count) => count.toLocaleString("en");
export const counted = (count, one, many) => `${number(count)} ${count === 1 ? one : many}`;
export const id = (hex) => el("code.id", { title: hex }, hex.slice(0, 8));
export const badge = (text, tone = "idle") => el(`span.badge.${tone}`, text);
export const state = (name) => el(`span.state.${STATES[name][1]}`, STATES[name][0]);
export const empty = (title, ...advice) => el("div.empty", el("h2", title), el("p", advice));

export function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log10(count || 1) / 3));
  return `${(count / 1000 ** power).toFixed(power && 1)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/** An entry's time is its writer's word, and may be any number. */
export function time(ms) {
  const date = new Date(ms);
  if (Number.isNaN(date.getTime())) return el("span", "no valid time");
  const text = date.toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
  return el("time", { datetime: date.toISOString() }, text);
}

export function lastSeen(ms) {
  if (ms === null) return "never";
  const seconds = (Date.now() - ms) / 1000;
  const [unit, size] = UNITS.find(([, each]) => seconds >= each) ?? [];
  return unit ? `${counted(Math.floor(seconds / size), unit, `${unit}s`)} ago` : "just now";
}

/** Gives each device of a database one name and one colour. This device comes first. */
export class Devices {
  constructor(members, own) {
    const rank = ({ id, name }) => (id === own ? 0 : name === "recovery" ? 2 : 1);
    this.members = members.toSorted((a, b) => rank(a) - rank(b) || a.name.localeCompare(b.name));
    this.places = new Map(this.members.map((member, place) => [member.id, place]));
  }

  place(device) {
    return this.places.get(device) ?? this.members.length;
  }

  name(device) {
    return this.members[this.place(device)]?.name || device.slice(0, 8);
  }

  hue(device) {
    return `hue-${this.place(device) % HUES}`;
  }

  label(device) {
    return el(`bdi.device.${this.hue(device)}`, { title: device }, this.name(device));
  }
}

export function value(version) {
  if (version.deleted) return el("p.value.deleted", "Deleted");
  const { kind, text, cut } = version.value;
  return el(
    "div.value",
    el("span.kind", text === "" ? "empty text" : kind),
    el("pre", text),
    cut && el("p.muted", "Only the start is shown; ", el("code", "plait get"), " prints it all."),
  );
}

export function table(titles, rows) {
  const head = el(
    "thead",
    el(
      "tr",
      titles.map((title) => el("th", { scope: "col" }, title)),
    ),
  );
  return el("div.scroller", el("table", head, el("tbody", rows)));
}

// The daemon pages forwards only, so each page remembers the one that led to it.
const pageBefore = new Map();

/** Buttons that move `route[field]` through the pages of a listing. */
export function pager(route, field, next, [backLabel, nextLabel]) {
  const here = route[field];
  if (!here && !next) return false;
  const place = (after) =>
    JSON.stringify([route.db, route.store, route.type, route.prefix, field, after]);
  if (next) pageBefore.set(place(next), here);
  // `aria-disabled` keeps the focus on a button that has reached the last page.
  const button = (label, enabled, after) =>
    el(
      "button",
      {
        type: "button",
        "aria-disabled": String(!enabled),
        onclick: ({ target }) => {
          if (!enabled) return;
          go({ ...route, [field]: after });
          const listing = target.closest(".card, .stack");
          listing.scrollTop = 0;
          if (listing.getBoundingClientRect().top < 0) listing.scrollIntoView();
        },
      },
      label,
    );
  return el(
    "div.pager",
    { "data-id": field },
    button(backLabel, here, pageBefore.get(place(here))),
    button(nextLabel, next, next),
  );
}

const NOTICE_MS = 8000;
let noticeTimer;

export function notify(text) {
  const notice = document.getElementById("notice");
  show(notice, text);
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => show(notice), NOTICE_MS);
}
