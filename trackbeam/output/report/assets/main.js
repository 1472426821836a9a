// What is chosen, and the controls that change it.

let chosen;
let focusRow;

// With no row, the close-up has the whole track. It never goes outside the time window.
function focusOn(row) {
  const some = rowsOfInterest(chosen);
  focusRow = row === null || isInWindow(row) ? row : hardestManoeuvre(some);
  const near = focusRow === null ? some : around(focusRow);
  const focus = near.some(isInWindow) ? near.filter(isInWindow) : near;
  markChosen(chosen, focusRow ?? focus[0]);
  return Promise.all([showCloseup(chosen, focus, focusRow), showHistory(chosen, focus)]);
}

function choose(track, row = hardestManoeuvre(rowsOfInterest(track))) {
  chosen = track;
  return Promise.all([showPlan(track), focusOn(row)]);
}

// A track that --track named, else one that manoeuvres at speed. Fused targets come first.
function bestOf(all) {
  const some = narrowed(narrowed(all, (track) => track.wanted), isFused);
  const effort = (row) =>
    has("noise")(row) ? rows.noise[row] : rows.begins[row] ? 0 : changeOfVelocity(row - 1, row);
  const interest = (track) =>
    rowsOf(track).reduce((sum, row) => sum + (rows.speed[row] * Math.log1p(effort(row)) || 0), 0);
  return greatest(some, interest);
}

function nextOutlier() {
  const outliers = rowsOf(chosen).filter(isOutlier).filter(isInWindow);
  focusOn(outliers.find((row) => row > focusRow) ?? outliers[0]);
}

// A slider or a key can fire faster than the plan can be drawn.
function soon(action) {
  let timer;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(action, 120);
  };
}

function listen() {
  const on = (id, event, action) => element(id).addEventListener(event, action);
  const restyleSoon = soon(() => restylePlan(chosen));
  const narrow = () => {
    listTracks(chosen);
    restyleSoon();
  };
  on("search", "input", narrow);
  for (const end of ["from", "until"]) {
    on(end, "input", () => {
      readWindow(end);
      narrow();
    });
    on(end, "change", () => focusOn(focusRow));
  }
  on("all-times", "click", () => {
    resetWindow();
    narrow();
    focusOn(focusRow);
  });
  on("colour", "change", () => restylePlan(chosen));
  on("clutter", "change", () => refreshPlan());
  on("units", "change", () => Promise.all([showPlan(chosen), focusOn(focusRow)]));
  on("search", "keydown", ({ key }) => {
    const [first] = element("tracks").options;
    if (key === "Enter" && first) choose(tracks[first.value]);
  });
  on("order", "change", () => listTracks(chosen));
  on("tracks", "change", ({ target }) => target.value && choose(tracks[target.value]));
  on("radar", "change", ({ target }) => {
    choose(bestOf(tracks.filter((track) => track.radar === Number(target.value))));
  });
  on("manoeuvre", "click", () => focusOn(hardestManoeuvre(rowsOfInterest(chosen))));
  on("outlier", "click", nextOutlier);
  on("whole", "click", () => focusOn(null));
  on("enlarge", "change", refreshCloseup);
  closeup.on("plotly_relayout", refreshCloseup);
  timeChart.on("plotly_relayout", refreshHistory);
  plan.on("plotly_relayout", refreshPlan);
  for (const chart of homes.keys()) chart.on("plotly_doubleclick", () => goHome(chart));
  onPlanClick(choose);
  onHistoryClick(focusOn);
}

resetWindow();
offerColours();
listRadars();
listTracks();
choose(bestOf(tracks)).then(() => {
  listen();
  document.body.classList.add("ready");
});
