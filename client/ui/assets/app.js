// The frame around the views, and the loop that keeps the page live.

import { Failure, call, read } from "./api.js";
import { conflictsView } from "./conflicts.js";
import { dataView } from "./data.js";
import { devicesView, membersView, standing } from "./devices.js";
import { el, show } from "./dom.js";
import { graphView } from "./graph.js";
import { Devices, badge, counted, empty, id, number, state } from "./parts.js";
import { current, href } from "./route.js";

const POLL_MS = 1000;
// As many as fit beside the title; the Members view has them all.
const HEADING_MEMBERS = 6;
const TABS = new Map([
  ["data", ["Data", dataView]],
  ["conflicts", ["Conflicts", conflictsView]],
  ["graph", ["Graph", graphView]],
  ["members", ["Members", membersView]],
]);
const part = (name) => document.getElementById(name);

function places(status, route) {
  const link = (db, ...content) =>
    el(
      "a",
      { href: href({ db, tab: db && route.tab }), "aria-current": db === route.db && "page" },
      content,
    );
  return [
    link(undefined, "Devices"),
    status.databases.length > 0 && el("h2", "Databases"),
    status.databases.map((db) => {
      const [words, tone] = standing(db);
      const lamp = el(`span.lamp.${tone}`, { role: "img", "aria-label": words, title: words });
      return link(db.id, el("bdi", db.name), lamp);
    }),
  ];
}

async function databasePage(status, db, route) {
  const sync = status.databases.find((each) => each.id === db.id);
  const [{ members }, conflicts] = await Promise.all([
    read(db, "member.list"),
    read(db, "conflicts"),
  ]);
  const devices = new Devices(members, status.device.id);
  const open = TABS.has(route.tab) ? route.tab : "data";
  const waiting = conflicts.conflicts.length;
  const tabs = [...TABS].map(([tab, [title]]) =>
    el(
      "a",
      { href: href({ db: db.id, tab }), "aria-current": tab === open && "page" },
      title,
      tab === "conflicts" &&
        waiting > 0 &&
        badge(number(waiting) + (conflicts.more ? "+" : ""), "warn"),
    ),
  );
  const facts = [counted(db.entries, "entry", "entries"), db.role ?? "no role"].join(" · ");
  const others = (sync?.members ?? []).filter((member) => member.role !== "revoked");
  others.sort((a, b) => devices.place(a.id) - devices.place(b.id));
  const heading = [
    el(
      "div.title",
      el("div", el("h1", el("bdi", db.name)), el("p.muted", id(db.id), ` · ${facts}`)),
      el(
        "ul.chips",
        others
          .slice(0, HEADING_MEMBERS)
          .map((each) => el("li", devices.label(each.id), state(each.state))),
      ),
    ),
    el("nav.tabs", { "aria-label": "Views of the database" }, tabs),
  ];
  const view = TABS.get(open)[1]({ status, db, sync, route, devices, conflicts });
  return [db.name, heading, await view];
}

async function page(status, databases, route) {
  if (!route.db) {
    const facts = ` · plait ${status.version} · listening on ${status.listen.join(", ")}`;
    const about = el("p.muted", el("bdi", status.device.name), " ", id(status.device.id), facts);
    return ["Devices", el("div.title", el("div", el("h1", "Devices"), about)), devicesView(status)];
  }
  const db = databases.find((each) => each.id === route.db);
  if (db) return databasePage(status, db, route);
  return [
    "Not here",
    [],
    empty("This database is not on this device", "Choose one from the list."),
  ];
}

let latest = 0;
let timer;

async function draw() {
  const turn = ++latest;
  clearTimeout(timer);
  const route = current();
  try {
    const [status, { databases }] = await Promise.all([call("status"), call("db.list")]);
    if (turn !== latest) return;
    show(part("places"), places(status, route));
    show(part("device"), el("bdi", status.device.name), id(status.device.id));
    const [title, heading, view] = await page(status, databases, route);
    if (turn !== latest) return;
    document.title = `${title} · plait`;
    show(part("heading"), heading);
    show(part("view"), el("div", { "data-id": `${route.db} ${route.tab ?? "data"}` }, view));
    show(part("problem"));
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    if (turn === latest)
      show(
        part("problem"),
        error.message.replace(/^\w/, (c) => c.toUpperCase()),
      );
  } finally {
    document.body.classList.toggle("stale", part("problem").hasChildNodes());
    if (turn === latest && !document.hidden) timer = setTimeout(draw, POLL_MS);
  }
}

const THEMES = ["system", "light", "dark"];

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  sessionStorage.setItem("theme", theme);
  show(part("theme"), `Theme: ${theme}`);
  part("theme").onclick = () => setTheme(THEMES[(THEMES.indexOf(theme) + 1) % THEMES.length]);
}

setTheme(sessionStorage.getItem("theme") ?? "system");
part("skip").onclick = () => part("view").focus();
addEventListener("hashchange", draw);
document.addEventListener("visibilitychange", draw);
addEventListener("keydown", (event) => {
  const search = part("search");
  if (event.key === "/" && search && event.target !== search) {
    event.preventDefault();
    search.select();
  }
});
draw();
