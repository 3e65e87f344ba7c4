// Figures in words, with the command line's units.

function scaled(value, unit) {
  let prefix = 0;
  for (; value >= 999.5 && prefix < 5; prefix++) value /= 1000;
  return `${value.toFixed(prefix && value < 99.95 ? 1 : 0)} ${["", "k", "M", "G", "T", "P"][prefix]}${unit}`;
}

export const rate = (bitsPerSecond) => scaled(bitsPerSecond, "bit/s");

export const size = (bytes) => scaled(bytes, "B");

export const delay = (seconds) => (seconds < 0.9995 ? `${Math.round(seconds * 1000)} ms` : `${seconds.toFixed(1)} s`);

export const percent = (share) => `${(100 * share).toFixed(share > 0 && share < 0.0995 ? 1 : 0)}%`;

export function length(seconds) {
  const minutes = Math.round(seconds / 60);
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (minutes < 60) return `${minutes} min`;
  return minutes < 48 * 60 ? `${Math.floor(minutes / 60)} h ${minutes % 60} min` : `${Math.round(minutes / 1440)} days`;
}

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1) + (text.endsWith(".") ? "" : ".");

const formatter = (options) => {
  const format = new Intl.DateTimeFormat(undefined, options);
  return (time) => format.format(new Date(time));
};

export const second = formatter({ hour: "numeric", minute: "2-digit", second: "2-digit" });
export const minute = formatter({ hour: "numeric", minute: "2-digit" });
export const date = formatter({ day: "numeric", month: "short" });
export const fullDate = formatter({ day: "numeric", month: "short", year: "numeric" });

// when adds the date to a time of day, unless it is today's.
export const when = (time, clock = minute) =>
  new Date(time).toDateString() === new Date().toDateString() ? clock(time) : `${date(time)}, ${clock(time)}`;

const queueWords = { shared: "one queue for all traffic", separate: "a separate queue for calls", l4s: "an L4S queue for calls" };

// queues says what kind of queue the network has each way, as far as that is known.
export function queues(down, up) {
  const found = [[down, " on the way down"], [up, " on the way up"]].filter(([kind]) => queueWords[kind]).map(([kind, way]) => queueWords[kind] + way);
  return found.length > 0 && `The network has ${down === up ? queueWords[down] : found.join(", and ")}.`;
}
