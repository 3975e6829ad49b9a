// Counts a visit and sees the change come back, with nothing but Node and the control socket.
//
//     plait create notes
//     node examples/visits.mjs notes

import { createConnection } from "node:net";
import { homedir } from "node:os";
import { join } from "node:path";

function socketPath({ PLAIT_HOME, PLAIT_SOCKET, XDG_STATE_HOME }) {
  if (PLAIT_HOME) return join(PLAIT_HOME, "control.sock");
  const state = XDG_STATE_HOME || join(homedir(), ".local", "state");
  return PLAIT_SOCKET || join(state, "plait", "control.sock");
}

function fail(message) {
  console.error(`visits: ${message}`);
  process.exit(1);
}

const socket = createConnection(socketPath(process.env)).setEncoding("utf8");
socket.on("error", (error) => fail(`cannot reach the daemon (${error.message})`));
socket.on("end", () => fail("the daemon closed the connection"));

// One JSON-RPC message a line. An answer has its request's `id`; a notification has a `method`.
const unanswered = new Map();
let lastId = 0;
let onChange = () => {};
let partial = "";

socket.on("data", (text) => {
  const lines = (partial + text).split("\n");
  partial = lines.pop();
  for (const message of lines.map((line) => JSON.parse(line))) {
    if (message.error) fail(`${message.error.message} (${message.error.data.kind})`);
    if (message.method === "change") onChange(message.params);
    unanswered.get(message.id)?.(message.result);
    unanswered.delete(message.id);
  }
});

function call(method, params) {
  return new Promise((resolve) => {
    unanswered.set(++lastId, resolve);
    socket.write(JSON.stringify({ jsonrpc: "2.0", id: lastId, method, params }) + "\n");
  });
}

const db = process.argv[2] ?? "notes";
const { device } = await call("status", {});

const changed = new Promise((resolve) => (onChange = resolve));
await call("watch", { db, store: "visits" });
await call("commit", {
  db,
  ops: [
    { op: "increment", store: "visits", key: "total", value: 1 },
    { op: "put", store: "visitors", key: device.name, value: new Date().toISOString() },
  ],
});

const change = await changed;
console.log(`visits so far: ${JSON.stringify(change.value)}`);
const { items } = await call("scan", { db, store: "visitors" });
console.log(`visitors: ${JSON.stringify(items.map((item) => item.key))}`);
socket.destroy();
