// The chosen track against time.

const timeChart = element("history");
const NIS_99 = -2 * Math.log(0.01);
let historyShown = {};

// From the top: each panel's axis, title, share of the height and settings. A track gets only the
// panels for which it has values.
function panels(some) {
  const { speed, height, climb } = units();
  const band = some.some(has("speedSigma")) ? ", within two sigmas" : "";
  const north = some.some(isTrueHeading) ? "True heading (°)" : "Heading (°) from radar north";
  const all = [
    ["height", "yaxis5", `Height (${height.name})`, 3, { tickformat: ",~r" }],
    ["climb", "yaxis6", `Rate of climb (${climb.name})`, 2, {}],
    ["x", "yaxis", `Speed (${speed.name})${band}`, 3, {}],
    ["x", "yaxis2", north, 2, { range: [-10, 370], tickvals: [0, 180, 360] }],
    ["sensorCount", "yaxis7", "Radars that see it", 1.5, { rangemode: "tozero", tickformat: ",d" }],
    ["noise", "yaxis3", "Noise level (m²/s³)", 3, { type: "log", dtick: 1 }],
    ["nis", "yaxis4", "Normalised innovation squared (NIS)", 2.5, { type: "log", dtick: 2 }],
  ].flatMap(([column, ...panel]) => (some.some(has(column)) ? [panel] : []));
  const total = all.reduce((sum, [, , share]) => sum + share + 1, 0);
  let below = total;
  return all.map(([name, text, share, more]) => {
    below -= share + 1;
    return [name, text, [Math.max(below, 0) / total, (below + share) / total], more];
  });
}

function showHistory(track, focus) {
  const all = rowsOf(track);
  const withHeights = all.filter(hasHeight);
  const moving = all.filter(hasSpeed);
  const hasNoise = all.some(has("noise"));
  element("noise-hint").hidden = !hasNoise;
  const lines = broken(moving);
  const series = (some, yaxis, value, format) => ({
    x: each(some, timeOf),
    y: each(some, value),
    customdata: some,
    yaxis,
    hoverinfo: "all",
    hovertemplate: `${format}<extra></extra>`,
  });
  const curve = (name, points, colour = COLOURS.estimate) => ({
    ...line({ name }, colour, 1.6, points),
    mode: moving.length > 30 ? "lines" : "lines+markers",
    showlegend: false,
  });
  const nis = (some, name, marker) => ({
    ...series(some, "y4", (row) => Math.max(rows.nis[row], 0.01), "NIS %{text}"),
    text: some.map((row) => figure(rows.nis[row])),
    mode: "markers",
    name,
    marker,
  });
  const noise = series(lines, "y3", (row) => rows.noise[row], "Noise level %{y:.3~r} m²/s³");
  // Marks are made only for the times in view, so a long track gains detail on zoom.
  const home = timeRange(rowsOfInterest(track));
  const isSame = track === historyShown.track && `${home}` === `${historyShown.home}`;
  const range = isSame ? [...timeChart.layout.xaxis.range] : [...home];
  const [from, to] = range.map(timeFromText);
  const isTimely = (row) => rows.time[row] >= from && rows.time[row] <= to;
  const inView = all.filter((row) => isTimely(row) && !isStart(row)); // A start has no innovation.
  historyShown = { track, focus, home };
  const traces = [
    speedBand(moving.filter(has("speedSigma"))),
    curve("Speed", series(lines, "y", speedOf, `%{y:.1f} ${units().speed.name}`)),
    curve(
      "Heading",
      series(brokenAtNorth(lines), "y2", (row) => rows.heading[row], "%{y:.0f}°"),
    ),
  ];
  if (hasNoise) {
    traces.push(
      curve("Noise level", noise, COLOURS.noise),
      nis(atMost(inView.filter(isUsed), 2000), "Plots used", { size: 3.5, color: COLOURS.plot }),
      nis(atMost(inView.filter(isOutlier), 2000), "Outliers", OUTLIER_MARKER),
    );
  }
  const measured = (some, yaxis, column, kind, digits) => {
    const { name, size } = units()[kind];
    return series(some, yaxis, (row) => rows[column][row] / size, `%{y:,.${digits}f} ${name}`);
  };
  if (withHeights.length) {
    const plotted = atMost(all.filter(has("plotHeight")).filter(isTimely), 2000);
    traces.push(
      {
        ...measured(plotted, "y5", "plotHeight", "height", 0),
        name: "Plots' heights",
        mode: "markers",
        marker: { size: 3, color: COLOURS.plot },
        showlegend: false,
      },
      curve("Height", measured(broken(withHeights), "y5", "height", "height", 0), COLOURS.height),
    );
  }
  if (all.some(has("climb"))) {
    const climbing = broken(moving.filter(has("climb")));
    traces.push(curve("Climb", measured(climbing, "y6", "climb", "climb", 1), COLOURS.height));
  }
  if (isFused(track)) {
    const counts = series(broken(all), "y7", (row) => rows.sensorCount[row], "%{y} radars");
    traces.push(curve("Radars", counts, COLOURS.noise));
  }
  const shown = panels(all);
  const anchor = shown.at(-1)[0].replace("axis", "");
  const layout = {
    xaxis: { ...AXIS, type: "date", anchor, range, hoverformat: "%H:%M:%S.%L UTC" },
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" },
    margin: { l: 44, r: 30, t: 4, b: 38 },
    annotations: [],
    hovermode: "x unified",
    hoversubplots: "axis",
    showlegend: true,
    shapes: [hasNoise && nisLimit(), focus.length < all.length && shading(focus)].filter(Boolean),
  };
  for (const [name, text, domain, more] of shown) {
    layout[name] = { ...AXIS, domain, fixedrange: true, ...more };
    layout.annotations.push(caption(text, domain[1]));
  }
  const [calmest, wildest] = extent(all.map((row) => Math.log10(Math.max(rows.noise[row], 1e-12))));
  if (hasNoise) layout.yaxis3.range = [Math.floor(calmest) - 0.1, Math.ceil(wildest) + 0.1];
  if (moving.length) layout.yaxis.range = speedRange(moving);
  else
    layout.annotations.push(caption("A lone plot has no motion to show.", layout.yaxis.domain[0]));
  setHome(timeChart, { ...layout, xaxis: { range: home } });
  return draw(timeChart, traces, layout, false);
}

const speedOf = (row) => rows.speed[row] / units().speed.size;
const refreshHistory = () => showHistory(historyShown.track, historyShown.focus);

function brokenAtNorth(some) {
  const wraps = (row, before) => Math.abs(rows.heading[row] - rows.heading[before]) > 180;
  return some.flatMap((row, at) => (wraps(row, some[at - 1]) ? [null, row] : row));
}

function speedBand(moving) {
  const segments = [];
  for (const row of [null, ...broken(moving)]) {
    if (row === null) segments.push([]);
    else segments.at(-1).push(row);
  }
  const edge = (sign) => (row) => [
    timeOf(row),
    Math.max(rows.speed[row] + sign * 2 * rows.speedSigma[row], 0) / units().speed.size,
  ];
  const points = segments.flatMap((some) => [
    ...some.map(edge(1)),
    ...some.map(edge(-1)).reverse(),
    [null, null],
  ]);
  return line(unzipped(points), COLOURS.band, 0, {
    fill: "toself",
    fillcolor: COLOURS.band,
    showlegend: false,
  });
}

// The band is far wider at a start than later, and must not set the scale.
function speedRange(moving) {
  const [low, high] = extent(moving.map((row) => rows.speed[row]));
  const sigmas = Float32Array.from(moving, (row) => rows.speedSigma[row]).sort();
  const margin = 2.2 * sigmas[Math.floor((sigmas.length - 1) * 0.9)] || 0.05 * high;
  return [Math.max(low - margin, 0), high + margin].map((it) => it / units().speed.size);
}

function timeRange(all) {
  const [first, last] = [rows.time[all[0]], rows.time[all.at(-1)]];
  const margin = Math.max((last - first) / 100, 500);
  return [first - margin, last + margin].map(timeText);
}

const caption = (text, y) => ({
  text,
  y,
  x: 0,
  xref: "paper",
  yref: "paper",
  xanchor: "left",
  yanchor: "bottom",
  showarrow: false,
  font: { color: COLOURS.chosen, size: 12 },
});

const nisLimit = () => ({
  type: "line",
  xref: "paper",
  x0: 0,
  x1: 1,
  yref: "y4",
  y0: NIS_99,
  y1: NIS_99,
  line: { color: COLOURS.muted, width: 1, dash: "dot" },
  name: "99% limit",
  showlegend: true,
});

const shading = (focus) => ({
  type: "rect",
  x0: timeOf(focus[0]),
  x1: timeOf(focus.at(-1)),
  yref: "paper",
  y0: 0,
  y1: 1,
  fillcolor: "rgba(217, 116, 0, 0.1)",
  line: { width: 0 },
  layer: "below",
  name: "Close-up",
  showlegend: true,
});

function onHistoryClick(focusOn) {
  timeChart.on("plotly_click", ({ points: [{ customdata: row }] }) => focusOn(row));
}
