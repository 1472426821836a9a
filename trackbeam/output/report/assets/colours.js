// Lines coloured by height, speed or track. A trace has one colour, so there is one for each shade.

const RAMP = [
  [226, 186, 0],
  [104, 186, 66],
  [28, 156, 138],
  [40, 106, 176],
  [84, 36, 140],
];
const SHADES = between(0, 17).map((shade) => {
  const [from, to, share] = [RAMP[shade >> 2], RAMP[(shade + 3) >> 2], (shade % 4) / 4];
  return `rgb(${from.map((low, at) => Math.round(low + share * (to[at] - low)))})`;
});
const TRACK_COLOURS = ["#1c6fc9", "#2f9e44", "#9c36b5", "#c99700", "#0c9aa8", "#c2407f", "#7a5c3a"];

// Under --shared-ids, a close-up tells a track's sensors apart.
const sensorColour = (row) => TRACK_COLOURS[(rows.sensors[row] + 6) % TRACK_COLOURS.length];

function offerColours() {
  const [lowest, highest] = extent(rows.height.filter((height) => !Number.isNaN(height)));
  element("colour").options[0].disabled = !(highest >= lowest);
  element("colour").value = highest - lowest > 300 ? "height" : "speed";
}

// A function from a row to its colour, on a scale that fits these rows; and the key to it.
function colouring(some) {
  const kind = element("colour").value;
  const isKnown = kind === "height" ? hasHeight : hasSpeed;
  const known = kind === "track" ? [] : some.filter(isKnown);
  element("key").classList.toggle("unused", !known.length);
  if (kind === "track") {
    const colours = new Map(tracks.map((it, at) => [it, TRACK_COLOURS[at % TRACK_COLOURS.length]]));
    return (row) => colours.get(trackOfRow[row]);
  }
  if (!known.length) return () => COLOURS.plot;
  // Round ends that leave out the wildest few.
  const { size } = units()[kind];
  const values = Float32Array.from(known, (row) => rows[kind][row] / size).sort();
  const [least, most] = [0.01, 0.99].map((share) => values[Math.floor(share * values.length)]);
  const step = roundStep(Math.max(most - least, 1), 20);
  const low = Math.round(least / step) * step || 0;
  const high = Math.max(Math.round(most / step) * step, low + step);
  element("key-low").textContent = inWords(low * size, kind);
  element("key-high").textContent = inWords(high * size, kind);
  element("key-colours").style.background = `linear-gradient(to right, ${SHADES})`;
  return (row) => {
    const shade = Math.round(((rows[kind][row] / size - low) / (high - low)) * (SHADES.length - 1));
    return SHADES[Math.min(Math.max(shade, 0), SHADES.length - 1)] ?? COLOURS.plot;
  };
}

// Each colour's rows, with a null wherever the line breaks. A step has its later row's colour.
function linesByColour(some, colourOf) {
  const lines = new Map([COLOURS.faint, COLOURS.plot, ...SHADES].map((colour) => [colour, []]));
  some.forEach((row, at) => {
    if (rows.begins[row] || some[at - 1] !== row - 1 || leapsTheEdge(row - 1, row)) return;
    const colour = colourOf(row);
    if (!lines.has(colour)) lines.set(colour, []);
    const path = lines.get(colour);
    if (path.at(-1) !== row - 1) path.push(null, row - 1);
    path.push(row);
  });
  return [...lines].filter(([, path]) => path.length);
}
