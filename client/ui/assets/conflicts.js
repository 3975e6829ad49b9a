// Concurrent writes side by side, each with a button that keeps it.

import { call } from "./api.js";
import { el } from "./dom.js";
import { badge, empty, id, notify, pager, time, value } from "./parts.js";
import { href, refresh } from "./route.js";

const PAGE_CONFLICTS = 20;
let keeping = false;

const keyOf = ({ store, type, key }) => JSON.stringify([store, type, key]);
const steps = (path) => path.map((step) => [el("span.muted", " / "), el("bdi", step)]);

async function keep(db, { store, type, key }, version, name) {
  if (keeping) return;
  keeping = true;
  try {
    await call("keep", { db: db.id, store, type, key, entry: version.entry });
    notify(`Kept the version of ${key} from ${name}. The others stay in its history.`);
    document.getElementById("view").focus({ preventScroll: true });
  } catch (error) {
    notify(`Nothing was kept: ${error.message}`);
  } finally {
    keeping = false;
    refresh();
  }
}

/** One card for all the conflicts of one key, since one `keep` settles them all. */
function keyCard(db, conflicts, devices) {
  const [conflict] = conflicts;
  const { store, type, key } = conflict;
  const writable = db.role === "write" || db.role?.startsWith("admin");
  const side = (version, place) => {
    const name = devices.name(version.identity);
    return el(
      "div.side",
      { "data-id": version.entry },
      el(
        "div.byline",
        devices.label(version.identity),
        place === 0 && badge("current", "good"),
        time(version.time),
        id(version.entry),
      ),
      value(version),
      el(
        "button.primary",
        {
          type: "button",
          disabled: !writable,
          "aria-label": `Keep this version of ${key}, from ${name}`,
          // The second click of a double click would land on the conflict that moves up.
          onclick: (event) => event.detail < 2 && keep(db, conflict, version, name),
        },
        writable ? "Keep this version" : "Keeping needs the role write",
      ),
    );
  };
  return el(
    "section.card.conflict",
    { "data-id": keyOf(conflict) },
    el(
      "header",
      el("h2.key", el("bdi.muted", store), steps([key])),
      el("a", { href: href({ db: db.id, store, type, key }) }, "History"),
    ),
    conflicts.length > 1 &&
      el("p.muted", "A button keeps that device's side of every field below."),
    conflicts.map(({ path, versions }) => [
      path?.length > 0 && el("p.key", el("bdi.muted", key), steps(path)),
      el("div.sides", versions.map(side)),
    ]),
  );
}

export function conflictsView({ db, route, devices, conflicts: { conflicts, more } }) {
  if (conflicts.length === 0) {
    return empty(
      "No conflicts",
      "When two devices change one key while apart, both versions appear here.",
    );
  }
  const keys = [...Map.groupBy(conflicts, keyOf).values()];
  const start = Number(route.from) < keys.length ? Number(route.from) : 0;
  const end = start + PAGE_CONFLICTS;
  return el(
    "div.stack",
    keys.slice(start, end).map((each) => keyCard(db, each, devices)),
    pager(route, "from", end < keys.length && String(end), ["Previous", "Next"]),
    more && el("p.muted", "More conflicts appear as these are settled."),
  );
}
