// The browser for stores and keys, with the chosen key's value and history beside it.

import { read } from "./api.js";
import { el } from "./dom.js";
import { badge, empty, id, pager, time, value } from "./parts.js";
import { current, href, replace } from "./route.js";

const PAGE_KEYS = 50;
const PAGE_VERSIONS = 20;

/** A failed read is shown in its own panel, so that the other stores can still be chosen. */
const orProblem = (panel) => panel.catch((error) => el("p.warning", error.message));

function moveFocus(event) {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (!step) return;
  const stops = [...event.currentTarget.querySelectorAll("#search, .keys a")];
  const place = stops.indexOf(document.activeElement);
  if (place < 0) return;
  event.preventDefault();
  stops[place + step]?.focus();
}

async function keyList(db, route) {
  const { store, type, prefix, after } = route;
  const page = await read(db, "scan", { store, type, prefix, after, limit: PAGE_KEYS });
  const row = ({ key, value }) =>
    el(
      "li",
      { "data-id": key },
      el(
        "a",
        { href: href({ ...route, key, older: null }), "aria-current": key === route.key && "true" },
        el("bdi.key", key),
        el("bdi.preview", value.text, value.cut && "…"),
      ),
    );
  return [
    el("ul.keys", { "data-id": JSON.stringify([prefix, after]) }, page.items.map(row)),
    page.items.length === 0 && el("p.muted", prefix ? "No key starts with that." : "No keys."),
    pager(route, "after", page.next, ["Previous", "Next"]),
  ];
}

async function keyDetails(db, route, devices) {
  const { store, type, key, older } = route;
  const [now, history] = await Promise.all([
    read(db, "get", { store, type, key }).catch((error) => {
      if (error.kind !== "not_found") throw error;
      return { deleted: true };
    }),
    read(db, "history", { store, type, key, after: older, limit: PAGE_VERSIONS }),
  ]);
  const version = (each) =>
    el(
      "li",
      { "data-id": each.entry, class: devices.hue(each.identity) },
      el(
        "div.byline",
        devices.label(each.identity),
        each.void && badge("void", "bad"),
        time(each.time),
        id(each.entry),
      ),
      value(each),
    );
  return [
    el("header", el("h2.key", el("bdi", key))),
    el(
      "div.body",
      value(now),
      el("h3", "History"),
      el("ol.history", history.versions.map(version)),
    ),
    pager(route, "older", history.next, ["Newer", "Older"]),
  ];
}

export async function dataView({ db, route: asked, devices }) {
  const chosen =
    db.stores.find(({ name, type }) => name === asked.store && type === (asked.type ?? type)) ??
    db.stores.find(({ name }) => !name.startsWith("_"));
  if (!chosen) {
    return empty("Nothing stored yet", "Write a key with ", el("code", "plait put"), ".");
  }
  const route = { ...asked, store: chosen.name, type: chosen.type };
  const [keys, details] = await Promise.all([
    orProblem(keyList(db, route)),
    route.key && orProblem(keyDetails(db, route, devices)),
  ]);
  const storeLink = (store) =>
    el(
      "a",
      {
        href: href({ db: db.id, store: store.name, type: store.type }),
        "aria-current": store === chosen && "true",
      },
      el("bdi", store.name),
      el("span.kind", store.type),
    );
  const search = el("input", {
    id: "search",
    type: "search",
    value: route.prefix ?? "",
    placeholder: "Keys that start with…  ( / )",
    "aria-label": "Keys that start with",
    autocomplete: "off",
    spellcheck: "false",
    oninput: ({ target }) => replace({ ...current(), prefix: target.value, after: null }),
  });
  return el(
    "div.browser",
    el("nav.stores", { "aria-label": "Stores" }, db.stores.map(storeLink)),
    el("section.card", { "aria-label": "Keys", onkeydown: moveFocus }, el("header", search), keys),
    el(
      "section.card.details",
      { "aria-label": "Value and history", "data-id": route.key ?? "", tabindex: route.key && 0 },
      details || empty("No key chosen", "Choose one to see its value and its history."),
    ),
  );
}
