// The chosen track, near enough to see its plots and covariance ellipses.

const closeup = element("closeup");
const SIGMAS_95 = Math.sqrt(-2 * Math.log(0.05));
const NEIGHBOURS = 10;
const CONTEXT = 500;
let closeupRows = [];
const estimatesNear = (some) => estimatesAt(some, NEAR);
const plotsNear = (some) => plotsAt(some, NEAR);

// The rows of the same segment on either side of one.
function around(row) {
  let [first, end] = [row, row + 1];
  while (first > row - NEIGHBOURS && !rows.begins[first]) first--;
  while (end <= row + NEIGHBOURS && rows.begins[end] === 0) end++;
  return between(first, end);
}

function showCloseup(track, focus, centre) {
  // A long track may pass the same place again and again, and would bury the focus.
  closeupRows = between(
    Math.max(track.first, focus[0] - CONTEXT),
    Math.min(track.end, focus.at(-1) + CONTEXT),
  ).filter(isInWindow);
  element("out-of-window").hidden = closeupRows.length > 0;
  const estimates = estimatesNear(focus);
  const size = Math.max(...[estimates.x, estimates.y].map(extent).map(([low, high]) => high - low));
  // A far outlier would shrink the track to a dot, so it sets the scale only when it is asked for.
  const isNear = (row) => onMap(Math.hypot(rows.plotDx[row], rows.plotDy[row])) < size / 2;
  const plots = plotsNear(focus.filter((row) => hasPlot(row) && (row === centre || isNear(row))));
  const points = { x: [...estimates.x, ...plots.x], y: [...estimates.y, ...plots.y] };
  const middle = focus[focus.length >> 1];
  const hasEllipses = has("major")(middle);
  const layout = mapLayout(points, hasEllipses ? 1.5 * SIGMAS_95 * rows.major[middle] : 10);
  element("coverage").hidden = element("enlarge").hidden = !hasEllipses;
  element("coverage").textContent = radars[track.radar].coversSlowErrors
    ? "Ellipses cover random error, and the slow errors that were given or learnt."
    : "Ellipses cover random error only, not a radar's bias or slow drift.";
  setHome(closeup, layout);
  return draw(closeup, closeupTraces(layout), layout, true).then(refreshCloseup);
}

// Marks are made only for what is in view, so a long track stays quick and gains detail on zoom.
function refreshCloseup() {
  const { xaxis, yaxis, dragmode, hovermode } = closeup.layout;
  return draw(closeup, closeupTraces(closeup.layout), { xaxis, yaxis, dragmode, hovermode }, true);
}

function closeupTraces(layout) {
  const inView = closeupRows.filter((row) => isInView(row, layout, NEAR));
  const marked = atMost(inView, 1000);
  const outliers = atMost(inView.filter(isOutlier), 1000);
  const plotted = marked.filter(isUsed).filter(hasPlot);
  const bySensor = (some, usual) => (hasSharedIds ? some.map(sensorColour) : usual);
  const markers = (name, some, place, marker) => ({
    ...place(some),
    name,
    marker,
    mode: "markers",
    text: some.map(describe),
    hoverinfo: "text",
  });
  return [
    ellipseTrace(atMost(inView.filter(has("major")), 300)),
    line(estimatesNear(broken(closeupRows)), COLOURS.estimate, 1.2, { showlegend: false }),
    line(tethers(outliers), COLOURS.outlier, 0.6, { showlegend: false }),
    markers("Estimates", marked, estimatesNear, {
      size: 4,
      color: bySensor(marked, COLOURS.estimate),
    }),
    markers("Plots", plotted, plotsNear, {
      symbol: "cross-thin",
      size: 5,
      line: { color: bySensor(plotted, COLOURS.chosen), width: 1 },
    }),
    markers("Outliers", outliers, plotsNear, OUTLIER_MARKER),
    markers("Start", marked.filter(isStart), estimatesNear, {
      symbol: "square-open",
      size: 10,
      color: COLOURS.chosen,
    }),
  ];
}

function ellipseTrace(some) {
  const enlarged = Number(element("enlarge").value);
  const scale = onMap(enlarged * SIGMAS_95);
  const points = some.flatMap((row) => {
    const [major, minor] = [rows.major[row] * scale, rows.minor[row] * scale];
    return outline(onMap(NEAR.x[row]), onMap(NEAR.y[row]), major, minor, rows.tilt[row], 36);
  });
  const name = enlarged === 1 ? "95% ellipses" : `95% ellipses × ${enlarged}`;
  return line(unzipped(points), COLOURS.track, 0.8, {
    name,
    fill: "toself",
    fillcolor: COLOURS.band,
  });
}

function tethers(outliers) {
  const [from, to] = [estimatesNear(outliers), plotsNear(outliers)];
  const joined = (axis) => from[axis].flatMap((value, at) => [value, to[axis][at], null]);
  return { x: joined("x"), y: joined("y") };
}
