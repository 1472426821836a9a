// What the charts share.

const COLOURS = {
  plot: "#8494a3",
  track: "#4f9bd9",
  chosen: "#12263a",
  estimate: "#0b63c5",
  band: "rgba(11, 99, 197, 0.13)",
  noise: "#d97400",
  height: "#17876d",
  outlier: "#d11f3c",
  grid: "#edf1f5",
  ring: "#c2cfda",
  muted: "#5a6a79",
  highlight: "#f0541e",
  faint: "#c3ccd5",
  clutter: "rgba(132, 148, 163, 0.4)",
  sea: "#d9e9f6",
  land: "#f7f4e9",
  shore: "#8aa1b1",
  graticule: "rgba(90, 106, 121, 0.16)",
};
const AXIS = { gridcolor: COLOURS.grid, zeroline: false, automargin: true };
const OUTLIER_MARKER = { symbol: "x-thin", size: 8, line: { color: COLOURS.outlier, width: 2 } };

// Plotly reads tags, entities and %{...} in its labels, so users' text is never given to it.
function draw(chart, traces, layout, scrollZoom) {
  const common = {
    margin: { l: 50, r: 8, t: 4, b: 38 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: COLOURS.muted },
    legend: {
      orientation: "h",
      x: 0,
      y: 1,
      yanchor: "bottom",
      itemdoubleclick: false,
      uirevision: 1,
    },
    hoverlabel: { bgcolor: "#fff", bordercolor: COLOURS.ring, font: { color: COLOURS.chosen } },
    modebar: { orientation: "v", bgcolor: "rgba(255, 255, 255, 0.8)" },
  };
  // Naming the buttons leaves out any that would send the chart to a server.
  const modeBarButtons = [["zoomIn2d", "zoomOut2d", "toImage"]];
  const config = {
    responsive: true,
    displaylogo: false,
    showTips: false,
    modeBarButtons,
    scrollZoom,
  };
  return Plotly.react(chart, traces, { ...common, ...layout }, { ...config, doubleClick: false });
}

// Where a double click leads. Plotly's own would go back to the first track ever shown.
const homes = new Map();
const goHome = (chart) => Plotly.relayout(chart, structuredClone(homes.get(chart)));

function setHome(chart, { xaxis, yaxis }) {
  const across = yaxis.fixedrange ? {} : { "yaxis.range": [...yaxis.range] };
  homes.set(chart, { "xaxis.range": [...xaxis.range], ...across });
}

// Maps are in the chosen unit of distance.
const onMap = (metres) => metres / units().distance.size;
const estimatesAt = (some, frame = PLAN) => ({
  x: each(some, (row) => onMap(frame.x[row])),
  y: each(some, (row) => onMap(frame.y[row])),
});
// A bearing has no plot, nor have lean results. Such an outlier is marked at its estimate.
const plotsAt = (some, frame = PLAN) => ({
  x: each(some, (row) => onMap((hasPlot(row) ? frame.plotX : frame.x)[row])),
  y: each(some, (row) => onMap((hasPlot(row) ? frame.plotY : frame.y)[row])),
});

const isWithin = (metres, { range }) => onMap(metres) >= range[0] && onMap(metres) <= range[1];

function isInView(row, { xaxis, yaxis }, frame = PLAN) {
  const holds = (x, y) => isWithin(x[row], xaxis) && isWithin(y[row], yaxis);
  return holds(frame.x, frame.y) || holds(frame.plotX, frame.plotY);
}

function line(points, color, width, more) {
  return { ...points, mode: "lines", line: { color, width }, hoverinfo: "skip", ...more };
}

// Equal axes that take in these points, with a margin of at least `least` metres.
function mapLayout({ x, y }, least) {
  const spans = [extent(x), extent(y)];
  const margin = Math.max(onMap(least), ...spans.map(([low, high]) => 0.05 * (high - low)));
  const [east, north] = spans.map(([low, high]) => [low - margin, high + margin]);
  return mapAxes(east, north);
}

function mapAxes(east, north) {
  const title = (way) => ({ text: `${way} (${units().distance.name})`, standoff: 6 });
  return {
    xaxis: { ...AXIS, range: [...east], title: title("East") },
    yaxis: { ...AXIS, range: [...north], title: title("North"), scaleanchor: "x" },
    dragmode: "pan",
    hovermode: "closest",
  };
}

function outline(x, y, major, minor, tilt, corners) {
  const [cos, sin] = [Math.cos(tilt), Math.sin(tilt)];
  const points = between(0, corners + 1).map((corner) => {
    const angle = (2 * Math.PI * corner) / corners;
    const [along, across] = [major * Math.cos(angle), minor * Math.sin(angle)];
    return [x + along * cos - across * sin, y + along * sin + across * cos];
  });
  return [...points, [null, null]];
}

const unzipped = (points) => ({ x: points.map(([x]) => x), y: points.map(([, y]) => y) });

// Without a site, a heading can only be measured from the radar's own north.
const isTrueHeading = (row) => Number.isFinite(rows.latitude[row]);

function motionInWords(row) {
  const heading = `heading ${rows.heading[row].toFixed(0)}°${isTrueHeading(row) ? " true" : ""}`;
  const parts = hasSpeed(row) ? [inWords(rows.speed[row], "speed"), heading] : [];
  if (hasSpeed(row) && has("climb")(row)) parts.push(`climb ${inWords(rows.climb[row], "climb")}`);
  if (hasHeight(row)) parts.push(`height ${inWords(rows.height[row], "height")}`);
  return parts.join(", ");
}

function placeInWords(row) {
  if (!Number.isFinite(rows.latitude[row])) return "";
  return `${degreesText(rows.latitude[row], 4, "NS")} ${degreesText(rows.longitude[row], 4, "EW")}`;
}

function describe(row) {
  const { name, size } = units().height;
  const length = (metres) => `${figure(metres / size)} ${name}`;
  const caveat = radars[trackOfRow[row].radar].coversSlowErrors ? "" : ", random error only";
  return [
    `${timeOf(row)} UTC, ${statuses[rows.status[row]]}`,
    placeInWords(row),
    motionInWords(row),
    has("major")(row) &&
      `Position sigmas ${figure(rows.major[row] / size)} by ${length(rows.minor[row])}${caveat}`,
    has("sensorCount")(row) && `From ${counted(rows.sensorCount[row], "radar")}`,
    hasPlot(row) &&
      `Plot ${length(Math.hypot(rows.plotDx[row], rows.plotDy[row]))} from the estimate`,
    has("bearing")(row) && `From a bearing of ${rows.bearing[row].toFixed(2)}°`,
    has("nis")(row) &&
      `Noise level ${figure(rows.noise[row])} m²/s³, NIS ${figure(rows.nis[row])}`,
  ]
    .filter(Boolean)
    .join("<br>");
}
