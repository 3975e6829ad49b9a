// How each database stands with each member, and the connections behind that.

import { el } from "./dom.js";
import { badge, bytes, counted, empty, id, lastSeen, number, state, table } from "./parts.js";
import { href } from "./route.js";

/** A database's sync state in a few words, and their tone. */
export function standing(db) {
  const members = db.members.filter((member) => member.role !== "revoked");
  const inState = (name) => members.filter((member) => member.state === name).length;
  if (db.revoked_by || db.role === "revoked") return ["This device is revoked", "bad"];
  if (db.paused) return ["Paused", "warn"];
  if (db.joining) return ["Joining", "busy"];
  if (inState("refused")) return ["Refused by a member", "bad"];
  if (inState("syncing")) return ["Syncing", "busy"];
  if (members.length === 0) return ["Only on this device", "idle"];
  const inStep = inState("in_step");
  if (inStep === members.length) return ["In step", "good"];
  return [`In step with ${inStep} of ${members.length}`, inStep ? "good" : "idle"];
}

const syncCells = (member) => [
  el("td", state(member.state), member.reason && el("div.muted", member.reason)),
  el("td", ["in_step", "syncing"].includes(member.state) ? "now" : lastSeen(member.last_seen)),
];

function databaseCard(db) {
  const [words, tone] = standing(db);
  const behind = db.expected_entries > db.entries;
  const rows = db.members.map((member) =>
    el(
      "tr",
      el("td", el("bdi", member.name), " ", id(member.id)),
      el("td", member.role),
      syncCells(member),
    ),
  );
  return el(
    "section.card",
    { "data-id": db.id },
    el(
      "header",
      el("h2", el("a", { href: href({ db: db.id }) }, el("bdi", db.name))),
      el(
        "span.muted",
        behind && `${number(db.entries)} of `,
        counted(db.expected_entries, "entry", "entries"),
      ),
      behind &&
        el("progress", {
          value: db.entries,
          max: db.expected_entries,
          "aria-label": "Entries received",
        }),
      badge(words, tone),
    ),
    rows.length
      ? table(["Member", "Role", "State", "Last seen"], rows)
      : el("p.muted", "Add a device with ", el("code", "plait invite"), "."),
  );
}

function peerRow(peer) {
  const problem = !peer.connected && peer.last_error;
  return el(
    "tr",
    el("td", el("bdi", peer.name), " ", peer.id && id(peer.id), el("div.muted", peer.address)),
    el("td", `${bytes(peer.bytes_in)} in, ${bytes(peer.bytes_out)} out`),
    el(
      "td",
      peer.connected ? el("span.state.good", "Connected") : state("offline"),
      problem && el("div.muted", problem),
    ),
    el("td", peer.connected ? "now" : lastSeen(peer.last_seen)),
  );
}

export function devicesView(status) {
  const offer = ({ device, name, role }) =>
    el(
      "p.warning",
      el("bdi", device.name),
      " offers ",
      el("bdi", name),
      ` with the role ${role}. Answer on the command line.`,
    );
  return el(
    "div.stack.even",
    status.warnings.map((warning) => el("p.warning", warning)),
    status.offers.map(offer),
    status.databases.map(databaseCard),
    status.databases.length === 0 &&
      empty("No databases yet", "Make one with ", el("code", "plait create notes"), "."),
    status.peers.length > 0 &&
      el(
        "section.card",
        { "data-id": "peers" },
        el("header", el("h2", "Connections")),
        table(["Peer", "Traffic", "State", "Last seen"], status.peers.map(peerRow)),
      ),
  );
}

export function membersView({ status, sync, devices }) {
  const rows = devices.members.map((member) => {
    const peer = sync?.members.find((each) => each.id === member.id);
    const tone =
      member.role === "revoked" ? "bad" : member.role.startsWith("admin") ? "busy" : "idle";
    const own = member.id === status.device.id;
    return el(
      "tr",
      el("td", devices.label(member.id), el("div", el("code.id", member.id))),
      el("td", badge(member.role, tone)),
      peer ? syncCells(peer) : el("td.muted", { colspan: 2 }, own && "This device"),
    );
  });
  return el("section.card", table(["Member", "Role", "State", "Last seen"], rows));
}
