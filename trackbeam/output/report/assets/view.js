// What the controls ask for: units, a search and a time window.

// Sizes are in metres, or in metres a second.
const UNITS = {
  metric: {
    distance: { name: "km", size: 1000 },
    height: { name: "m", size: 1 },
    speed: { name: "m/s", size: 1 },
    climb: { name: "m/s", size: 1 },
  },
  nautical: {
    distance: { name: "NM", size: 1852 },
    height: { name: "ft", size: 0.3048 },
    speed: { name: "kn", size: 1852 / 3600 },
    climb: { name: "ft/min", size: 0.3048 / 60 },
  },
};
let unitsChosen = UNITS[element("units").value];
element("units").addEventListener("change", ({ target }) => (unitsChosen = UNITS[target.value]));
const units = () => unitsChosen;
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 }).format;

function inWords(amount, kind) {
  const { name, size } = units()[kind];
  return `${(Math.abs(amount / size) < 100 ? figure : whole)(amount / size)} ${name}`;
}

const fullName = (track) =>
  radars.length > 1 && !isFused(track) ? `${track.id} of ${radarName(track.radar)}` : track.id;
const sought = () => element("search").value.trim().toLowerCase();
const isSought = (name) => name.toLowerCase().includes(sought());
const matches = (track) => isSought(fullName(track)) || track.aliases.some(isSought);

// In whole seconds, which the sliders count from the start.
const [EARLIEST, LATEST] = extent(rows.time).map((ms, end) =>
  (end ? Math.ceil : Math.floor)(ms / 1000),
);
const timeWindow = {};
const isInTimeWindow = (ms) => ms >= timeWindow.from && ms <= timeWindow.until;
const isInWindow = (row) => isInTimeWindow(rows.time[row]);

function resetWindow() {
  const max = LATEST - EARLIEST;
  Object.assign(element("from"), { max, value: 0 });
  Object.assign(element("until"), { max, value: max });
  readWindow("from");
}

// The slider that was moved pushes the other before it.
function readWindow(moved) {
  const [from, until] = [element("from"), element("until")];
  if (from.valueAsNumber > until.valueAsNumber) from.value = until.value = element(moved).value;
  const start = LATEST - EARLIEST < 86400 ? 11 : 0;
  for (const { id, valueAsNumber } of [from, until]) {
    timeWindow[id] = (EARLIEST + valueAsNumber) * 1000;
    element(`${id}-time`).textContent = timeText(timeWindow[id]).slice(start, 19);
  }
  element("all-times").disabled = from.value === "0" && until.value === until.max;
}

// Those that pass a test, or all if none does.
const narrowed = (some, test) => (some.some(test) ? some.filter(test) : some);

// The rows of a track in the time window and with the callsign sought, where it has any such.
function rowsOfInterest(track) {
  const called = new Set(sought() ? track.callsigns.filter(isSought) : []);
  return narrowed(narrowed(rowsOf(track), isInWindow), (row) => called.has(callsignOfRow[row]));
}
