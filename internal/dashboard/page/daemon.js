// Calls to the daemon, by way of the command that serves this page.

// A Failure's kind is "stopped" if no daemon runs, "closed" if the command has ended, and "refused" otherwise.
export class Failure extends Error {
  constructor(kind, message) {
    super(message);
    this.kind = kind;
  }
}

let skew = 0;

// now is the daemon's time, which may differ from the browser's when the page comes through ssh.
export const now = () => Date.now() + skew;

async function* lines(name, request, signal) {
  try {
    const response = await fetch(new URL(`api/${name}`, import.meta.url), { method: "POST", body: JSON.stringify(request), signal });
    if (!response.ok) throw new Error(await response.text());
    const difference = Date.parse(response.headers.get("Date")) - Date.now();
    skew = Math.abs(difference) > 5000 ? difference : 0;
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    for (let rest = "", chunk; !(chunk = await reader.read()).done; ) {
      const whole = (rest + chunk.value).split("\n");
      rest = whole.pop();
      yield* whole.map((line) => JSON.parse(line));
    }
  } catch (error) {
    throw new Failure("closed", error.message);
  }
}

// call passes each of an operation's answers to onItem, and returns the last.
export async function call(name, request = {}, { onItem, signal } = {}) {
  let last;
  for await (const line of lines(name, request, signal)) {
    if (line.error) throw new Failure(line.stopped ? "stopped" : "refused", line.error);
    last = line.item;
    onItem?.(last);
  }
  return last;
}
