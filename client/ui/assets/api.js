// Calls the daemon through `plait ui`. Stored values arrive as `{kind, text, cut}`.

export class Failure extends Error {
  constructor(kind, message) {
    super(message);
    this.kind = kind;
  }
}

export async function call(method, params = {}) {
  let answer;
  try {
    const response = await fetch("call", {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify({ method, params }),
    });
    answer = response.ok
      ? await response.json()
      : { error: { kind: "forbidden", message: await response.text() } };
  } catch {
    throw new Failure("stopped", "`plait ui` has stopped. Run it again, and open the new link.");
  }
  if (answer.error) throw new Failure(answer.error.kind, answer.error.message);
  return answer.result;
}

let remembered = new Map();
let rememberedAt = "";
// Some pages of browsing; a database that changes clears them all anyway.
const MAX_REMEMBERED = 50;

/** Like `call`, but asks only once while the database's tips stay the same. */
export function read(db, method, params = {}) {
  const at = `${db.id} ${db.tips}`;
  if (at !== rememberedAt || remembered.size > MAX_REMEMBERED) remembered = new Map();
  rememberedAt = at;
  const answers = remembered;
  const request = JSON.stringify([method, params]);
  if (!answers.has(request)) {
    const answer = call(method, { db: db.id, ...params });
    answers.set(request, answer);
    answer.catch((error) => error.kind === "not_found" || answers.delete(request));
  }
  return answers.get(request);
}
