// The fused targets, or all tracks of one radar. Radars are never overlaid: each has its own frame.

const plan = element("plan");
const RADAR_MARK = {
  x: [0],
  y: [0],
  name: "Radar",
  mode: "markers",
  hoverinfo: "skip",
  marker: {
    symbol: "triangle-up",
    size: 11,
    color: COLOURS.chosen,
    line: { color: "#fff", width: 1 },
  },
};
const MOST_PLOTS = 4000;
// What is drawn. `below` and `above` are the traces that do not change with the zoom.
const planShown = {};

// The chosen track is a shape, which can change without the others being drawn again.
function showPlan(track) {
  const isNew = planShown.radar !== track.radar || planShown.units !== units();
  planShown.track = track;
  if (isNew) return showRadar(track);
  return planShown.isReady && Plotly.relayout(plan, { "shapes[0].path": chosenPath() });
}

async function showRadar(track) {
  const radar = radars[track.radar];
  const all = tracks.filter((it) => it.radar === track.radar).flatMap(rowsOf);
  // Until bearings give a range, an estimate is a guess, and must not set the scale.
  const isPlaced = (row) => !(has("bearing")(row) && rows.major[row] > 100 * rows.minor[row]);
  const places = estimatesAt(narrowed(all, isPlaced));
  const home = mapLayout(places, 100);
  setHome(plan, home);
  let view = home;
  if (planShown.radar === track.radar) {
    const converted = ({ range }) => range.map((it) => onMap(it * planShown.units.distance.size));
    view = mapAxes(converted(plan.layout.xaxis), converted(plan.layout.yaxis));
  }
  element("rings").textContent = "";
  element("no-site").hidden = Boolean(radar.site);
  const below = [...coastTraces(radar), ...(radar.atOrigin ? [rings(places)] : [])];
  Object.assign(planShown, { radar: track.radar, units: units(), all, below, isReady: false });
  // Equal axes widen the view, and the graticule has to know by how much.
  await draw(plan, [RADAR_MARK], { ...view, ...margins(radar), showlegend: true }, true);
  return restylePlan(planShown.track);
}

const margins = ({ site }) => (site ? { margin: { l: 20, r: 8, t: 26, b: 20 } } : {});

// After a change of colour, time window or search.
function restylePlan(track) {
  const inWindow = planShown.all.filter(isInWindow);
  const found = new Set(tracks.filter(matches));
  const isFound = (row) => found.has(trackOfRow[row]);
  const colourOf = colouring(planShown.all);
  const lines = linesByColour(inWindow, (row) => (isFound(row) ? colourOf(row) : COLOURS.faint));
  const clickable = (some) => ({ customdata: some, hoverinfo: "none" });
  const outliers = atMost(
    inWindow.filter((row) => isOutlier(row) && isFound(row)),
    1000,
  );
  const above = lines.map(([colour, some]) =>
    line(estimatesAt(some), colour, colour === COLOURS.faint ? 0.7 : 1.3, {
      ...clickable(some),
      name: colour === COLOURS.faint ? "Other tracks" : "Tracks",
      showlegend: false,
    }),
  );
  above.push({
    ...plotsAt(outliers),
    ...clickable(outliers),
    mode: "markers",
    marker: { ...OUTLIER_MARKER, size: 5, line: { color: COLOURS.outlier, width: 1.2 } },
    name: "Outliers",
  });
  if (radars[track.radar].isWorld) {
    // At this scale a ship's whole voyage may be under a pixel.
    const latest = inWindow.filter((row, at) => trackOfRow[inWindow[at + 1]] !== trackOfRow[row]);
    const some = latest.filter(isFound);
    const marker = { size: 8, color: some.map(colourOf), line: { color: "#fff", width: 1 } };
    const name = "Latest positions";
    above.push({ ...estimatesAt(some), ...clickable(some), mode: "markers", marker, name });
  }
  if (radars[track.radar].atOrigin) above.push(RADAR_MARK);
  const places = radars[track.radar].radarPlaces.map((place) => place.map(onMap));
  if (places.length) above.push({ ...RADAR_MARK, ...unzipped(places), name: "Radars" });
  Object.assign(planShown, { above, rows: inWindow.filter(isFound), isReady: true });
  return refreshPlan();
}

function refreshPlan(change = {}) {
  if ("shapes[0].path" in change || !planShown.isReady) return;
  const radar = radars[planShown.radar];
  const layout = mapAxes(plan.layout.xaxis.range, plan.layout.yaxis.range);
  const highlight = { color: COLOURS.highlight, width: 2.5 };
  layout.shapes = [{ type: "path", path: chosenPath(), line: highlight, opacity: 1 }];
  const marks = [...clutterInView(radar, layout), plotsInView(layout)];
  const traces = [...planShown.below, ...marks, ...planShown.above];
  const grid = graticule(radar, layout);
  if (grid) {
    Object.assign(layout, margins(radar), { xaxis: grid.xaxis, yaxis: grid.yaxis });
    traces.splice(planShown.below.length, 0, grid.trace);
  }
  if (grid && !radar.isWorld) {
    const { shape, label } = scaleBar(layout);
    layout.shapes.push(shape);
    layout.annotations = [label];
  }
  return draw(plan, traces, { ...layout, showlegend: true }, true);
}

function chosenPath() {
  const some = rowsOf(planShown.track).filter(isInWindow);
  const stride = Math.ceil(some.length / 3000);
  const begins = (row) => rows.begins[row] || row === some[0] || leapsTheEdge(row - 1, row);
  return some
    .filter((row) => row % stride === 0 || begins(row) || row === some.at(-1) || begins(row + 1))
    .map((row) => {
      const place = `${onMap(rows.x[row]).toFixed(6)},${onMap(rows.y[row]).toFixed(6)}`;
      return begins(row) ? `M${place}L${place}` : `L${place}`;
    })
    .join("");
}

// By the thousand, markers are slow and hide the lines. A crowded view has only the lone plots.
function plotsInView(layout) {
  const hasPlots = planShown.all.some(hasPlot);
  const isMarked = (row) => isUsed(row) && (hasPlot(row) || !hasPlots);
  const inView = planShown.rows.filter((row) => isMarked(row) && isInView(row, layout));
  const isCrowded = inView.length > MOST_PLOTS;
  element("plan-hint").textContent = isCrowded
    ? "Click a track. Scroll to zoom in on its plots."
    : "Click a track. Scroll to zoom.";
  const some = isCrowded ? atMost(inView.filter(isLone), MOST_PLOTS) : inView;
  return {
    ...plotsAt(some),
    name: hasPlots ? "Plots" : "Estimates",
    mode: "markers",
    marker: { color: COLOURS.plot, size: 2.5 },
    customdata: some,
    hoverinfo: "none",
  };
}

// The plots that joined no track.
function clutterInView({ clutter }, { xaxis, yaxis }) {
  const values = unpack(clutter);
  const count = values.length / 3;
  element("clutter-choice").hidden = !count;
  if (!count || !element("clutter").checked) return [];
  const [x, y, time] = [0, 1, 2].map((at) => values.subarray(at * count, (at + 1) * count));
  const isShown = (at) =>
    isWithin(x[at], xaxis) && isWithin(y[at], yaxis) && isInTimeWindow(time[at]);
  const some = atMost(between(0, count).filter(isShown), MOST_PLOTS);
  const points = unzipped(some.map((at) => [onMap(x[at]), onMap(y[at])]));
  const marker = { color: COLOURS.clutter, size: 2.5 };
  const quiet = { hoverinfo: "skip", showlegend: false };
  return [{ ...points, ...quiet, name: "Clutter", mode: "markers", marker }];
}

function rings({ x, y }) {
  const [, reach] = extent(x.map((east, at) => Math.hypot(east, y[at])));
  const step = roundStep(Math.max(reach, 0.01), 6);
  const radii = between(1, Math.ceil(reach / step) + 1).map((ring) => ring * step);
  const circles = unzipped(radii.flatMap((radius) => outline(0, 0, radius, radius, 0, 180)));
  element("rings").textContent = `Rings every ${figure(step)} ${units().distance.name}`;
  return line(circles, COLOURS.ring, 0.8, { showlegend: false });
}

// The label is made on demand: one for every row would take longer than drawing them.
function showLabel({ points: [{ customdata: row }], event }) {
  const track = trackOfRow[row];
  const name = `${isFused(track) ? "Target" : "Track"} ${track.id} ${callsignOfRow[row]}`.trim();
  const lines = [name, `${timeOf(row)} UTC`, placeInWords(row), motionInWords(row)];
  if (isFused(track) || hasSharedIds) lines.push(`Seen by ${sensorLists[rows.sensors[row]]}`);
  const label = element("plan-label");
  label.textContent = lines.filter(Boolean).join("\n");
  label.hidden = false;
  label.style.left = `${Math.min(event.clientX + 14, innerWidth - label.offsetWidth - 8)}px`;
  label.style.top = `${event.clientY + 14}px`;
}

function onPlanClick(choose) {
  plan.on("plotly_hover", showLabel);
  plan.on("plotly_unhover", () => (element("plan-label").hidden = true));
  plan.on("plotly_click", ({ points: [{ customdata: row }] }) => choose(trackOfRow[row], row));
}
